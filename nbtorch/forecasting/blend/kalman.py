"""The Kalman filter of a `Smoother`, for readings at any spacing.

    reading = level + passing + season[phase] + noise of variance 1

The level moves by its trend, and the passing disturbance fades. Each phase of the season is taken as
independent of the other states, so that a long season costs nothing.
"""

from typing import NamedTuple

import numpy as np

from nbtorch.numerics.kernels import formula, kernel

_UNKNOWN = 1e7  # The variance of a state before any reading, in units of the noise's.
_READINGS_OF_FIRST_TREND = 20  # A trend begins as uncertain as so many readings would leave it.


class Variances(NamedTuple):
    """The variance that each state gains in one row, and the rate at which the disturbance fades."""

    level: float
    trend: float
    passing: float
    season: float
    fading: float


class _State(NamedTuple):
    level: float
    trend: float
    passing: float


class _Covariance(NamedTuple):
    """The covariance of the level (1), the trend (2) and the disturbance (3)."""

    p11: float
    p12: float
    p13: float
    p22: float
    p23: float
    p33: float


@kernel
def smooth(  # noqa: PLR0913 (the series, the filter and the forecasts asked for)
    times: np.ndarray,
    values: np.ndarray,
    variances: Variances,
    season: int,
    known: np.ndarray,
    rows: np.ndarray,
) -> np.ndarray:
    """Forecasts of `rows` [B, H], each from the first `known` [B] of the `values` read at `times`."""
    phases = max(season, 1)
    seasonal = np.zeros(phases)
    seasonal_variance = np.full(phases, _UNKNOWN if season else 0.0)
    kept_a_row = np.exp(-variances.fading)
    state = _State(0.0, 0.0, 0.0)
    covariance = _first_covariance(variances)
    forecasts = np.zeros(rows.shape)
    origin = np.searchsorted(known, 1)
    for i in range(known[-1]):
        gap = times[i] - times[max(i - 1, 0)]
        kept = kept_a_row**gap
        state = _predicted_state(state, gap, kept)
        covariance = _predicted_covariance(covariance, variances, gap, kept)

        phase = times[i] % phases
        # The first reading goes to the level alone.
        phase_variance = seasonal_variance[phase] + variances.season if i else 0.0
        precision = _innovation_precision(covariance, phase_variance)
        weighted_innovation = precision * (values[i] - state.level - state.passing - seasonal[phase])
        state = _updated_state(state, covariance, weighted_innovation)
        covariance = _updated_covariance(covariance, precision)
        seasonal[phase] += phase_variance * weighted_innovation
        if i:
            seasonal_variance[phase] = phase_variance * (1 - precision * phase_variance)
        elif season:
            seasonal_variance[phase] = 1.0

        while origin < len(known) and known[origin] == i + 1:
            for h in range(rows.shape[1]):
                ahead = rows[origin, h] - times[i]
                later = _predicted_state(state, ahead, kept_a_row**ahead)
                forecasts[origin, h] = later.level + later.passing + seasonal[rows[origin, h] % phases]
            origin += 1
    return forecasts


@formula
def _settled_variance(variances: Variances) -> float:
    """The variance of the disturbance when nothing is known of it."""
    return variances.passing / (2 * variances.fading)


@formula
def _first_covariance(variances: Variances) -> _Covariance:
    trend = 0.0
    if variances.trend > 0:
        trend = (1 + variances.level + variances.passing) / _READINGS_OF_FIRST_TREND
    return _Covariance(_UNKNOWN, 0.0, 0.0, trend, 0.0, _settled_variance(variances))


@formula
def _predicted_state(state: _State, gap: int, kept: float) -> _State:
    """The state `gap` rows later, over which the share `kept` of the disturbance lasts."""
    return _State(state.level + gap * state.trend, state.trend, state.passing * kept)


@formula
def _predicted_covariance(p: _Covariance, q: Variances, gap: int, kept: float) -> _Covariance:
    """F P F' + Q, for a step of `gap` rows."""
    settled = _settled_variance(q)
    p11 = p.p11 + gap * (2 * p.p12 + gap * p.p22 + q.level + gap * gap * q.trend / 3)
    p12 = p.p12 + gap * (p.p22 + gap * q.trend / 2)
    p13 = kept * (p.p13 + gap * p.p23)
    p22 = p.p22 + gap * q.trend
    p23 = kept * p.p23
    p33 = settled + kept * kept * (p.p33 - settled)
    return _Covariance(p11, p12, p13, p22, p23, p33)


@formula
def _covariance_with_reading(p: _Covariance) -> _State:
    """P H': the covariance of each state with the level plus the disturbance."""
    return _State(p.p11 + p.p13, p.p12 + p.p23, p.p13 + p.p33)


@formula
def _innovation_precision(p: _Covariance, phase_variance: float) -> float:
    """1 / (H P H' + R)"""
    c = _covariance_with_reading(p)
    return 1 / (c.level + c.passing + phase_variance + 1)


@formula
def _updated_state(state: _State, p: _Covariance, weighted_innovation: float) -> _State:
    c = _covariance_with_reading(p)
    level = state.level + c.level * weighted_innovation
    trend = state.trend + c.trend * weighted_innovation
    passing = state.passing + c.passing * weighted_innovation
    return _State(level, trend, passing)


@formula
def _updated_covariance(p: _Covariance, precision: float) -> _Covariance:
    """P - P H' H P / (H P H' + R)"""
    c = _covariance_with_reading(p)
    p11 = p.p11 - precision * c.level * c.level
    p12 = p.p12 - precision * c.level * c.trend
    p13 = p.p13 - precision * c.level * c.passing
    p22 = p.p22 - precision * c.trend * c.trend
    p23 = p.p23 - precision * c.trend * c.passing
    p33 = p.p33 - precision * c.passing * c.passing
    return _Covariance(p11, p12, p13, p22, p23, p33)
