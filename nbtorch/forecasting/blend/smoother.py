"""Exponential smoothing in the form of a Kalman filter, which takes readings at any spacing."""

from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import minimize

from nbtorch.errors import DataError
from nbtorch.forecasting.blend.kalman import Variances, smooth
from nbtorch.forecasting.blend.remainders import Remainder

_MOST_READINGS = 2000  # More do not change four variances.
_TRIALS = 20  # For each variance, on which the error depends little.
_STARTING_LOGS = np.array([-2.5, -3.0, -0.5, -2.0, -1.5])  # Gains of about a quarter, and a slow trend.
_SETTLING = 4  # Readings that a smoother needs before its errors are typical.
_LARGEST_LOG = 12.0  # Keeps every variance well below that of a state of which nothing is known.


class _Check(NamedTuple):
    """The readings of one run, and the forecasts [B, H] that are scored on them."""

    times: np.ndarray
    values: np.ndarray
    known: np.ndarray
    rows: np.ndarray
    truth: np.ndarray


class Smoother(Remainder):
    """A Kalman filter for a wandering level, and perhaps a trend, a passing disturbance and a season.

        reading = level + disturbance + season[phase] + noise

    Readings may come at any spacing. The variances minimise the one-step error, which sets a few of them
    most precisely. With a disturbance they minimise that at three leads up to the horizon, which alone tells
    what passes from what stays.

    Attributes:
        variances_: The step variances of level, trend, disturbance and season, for a noise of 1; then
            the rate at which a disturbance fades.
    """

    variances_: np.ndarray
    mean_: float

    def __init__(self, trend: bool = False, passing: bool = False, season: int = 0) -> None:
        self.trend = trend
        self.passing = passing
        self.season = season

    @property
    def name(self) -> str:
        parts = ["trend" if self.trend else "level"]
        if self.passing:
            parts.append("disturbance")
        if self.season:
            parts.append(f"season of {self.season}")
        return "smoothed " + ", ".join(parts)

    @property
    def follows_level(self) -> bool:
        return not self.passing  # A slow disturbance can stand in for all moves of the level.

    def fit(self, series: list[np.ndarray], horizon: int) -> Self:
        self.mean_ = float(np.nanmean(np.concatenate(series)))
        self.needs_ = self.season + (_SETTLING if self.trend else 0)
        checks, pace = self._checks(series, horizon if self.passing else 1)

        is_fitted = np.array([True, self.trend, self.passing, self.season > 0, self.passing])
        per_row = np.array([1 / pace, 1e-2 / pace**3, 1 / pace, 1, 1 / pace])

        def variances(logs: np.ndarray) -> np.ndarray:
            values = np.array([0, 0, 0, 0, 1.0])
            values[is_fitted] = np.exp(logs.clip(-_LARGEST_LOG, _LARGEST_LOG)) * per_row[is_fitted]
            return values

        def loss(logs: np.ndarray) -> float:
            errors = [
                smooth(
                    check.times,
                    check.values,
                    Variances(*variances(logs)),
                    self.season,
                    check.known,
                    check.rows,
                )
                - check.truth
                for check in checks
            ]
            return float(np.log(np.nanmean(np.square(np.concatenate(errors)), 0) + 1e-300).mean())

        start = _STARTING_LOGS[is_fitted]
        simplex = np.vstack([start, start + 3 * np.eye(len(start))])
        options = {"initial_simplex": simplex, "maxfev": _TRIALS * len(start), "xatol": 0.5, "fatol": 1e-3}
        self.variances_ = variances(minimize(loss, start, method="Nelder-Mead", options=options).x)
        self.parameters_ = len(start)
        return self

    def predict(self, series: np.ndarray, origins: np.ndarray, leads: np.ndarray) -> np.ndarray:
        times = np.flatnonzero(np.isfinite(series))
        known = np.searchsorted(times, origins)
        rows = origins[:, None] + leads
        values = series[times] - self.mean_
        return self.mean_ + smooth(times, values, Variances(*self.variances_), self.season, known, rows)

    def _checks(self, series: list[np.ndarray], horizon: int) -> tuple[list[_Check], float]:
        """The latest readings with the forecasts to score on them, and the usual rows between two."""
        all_times = [np.flatnonzero(np.isfinite(run)) for run in series]
        steps = np.concatenate([np.diff(times) for times in all_times])
        pace = float(np.median(steps)) if len(steps) else 1.0
        settling = self.season + _SETTLING
        farthest = max(1, min(horizon, max(map(len, all_times)) // 6))
        leads = np.unique([1, round(farthest**0.5), farthest])
        left = _MOST_READINGS + 6 * self.season
        checks = []
        for run, all_of_run in zip(series[::-1], all_times[::-1], strict=True):
            times = all_of_run[max(len(all_of_run) - left, 0) :]
            if len(known := np.arange(settling, len(times) - farthest + 1)):
                values = run[times] - self.mean_
                later = known[:, None] - 1 + leads
                # The error across a held-out block would swamp the rest.
                is_near = times[later] - times[known - 1, None] <= 3 * pace * (leads + 1)
                truth = np.where(is_near, values[later], np.nan)
                checks.append(_Check(times, values, known, times[later], truth))
                left -= len(times)
        if sum(np.isfinite(check.truth).all(1).sum() for check in checks) < _SETTLING:
            raise DataError("There are too few readings to smooth.")
        return checks, pace
