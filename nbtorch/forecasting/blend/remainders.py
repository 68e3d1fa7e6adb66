"""Forecasts of one series from its own past: the naive baselines, and autoregressions."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from nbtorch.errors import DataError
from nbtorch.forecasting.blend.family import geometric, window_means
from nbtorch.numerics.kernels import formula, kernel
from nbtorch.parts import Part

_HIGHEST_ORDER = 16  # Single lags are offered up to here.
_FARTHEST_LAG = 256  # Beyond them, means over ever more rows are offered up to here.
_ROWS_A_COEFFICIENT = 6  # With fewer, the information criterion no longer holds.
_MOST_ROWS = 20_000  # More do not change a few dozen coefficients.
_LONGEST_BRIDGE = 5  # A longer gap cuts a series, as interpolation would pass for smoothness.


class Remainder(Part):
    """Forecasts a series [T] with missing values.

    Attributes:
        needs_: The rows of history that it needs.
        parameters_: How many values it has fitted.
    """

    needs_: int
    parameters_: int

    @property
    def name(self) -> str:
        """The candidate's name, as reports show it."""
        raise NotImplementedError

    @property
    def follows_level(self) -> bool:
        """Whether it stays at a new level, rather than going back to the mean of training."""
        return True

    def fit(self, series: list[np.ndarray], horizon: int) -> Self:
        """Learn from separate runs, for forecasts up to `horizon` readings ahead."""
        raise NotImplementedError

    def predict(self, series: np.ndarray, origins: np.ndarray, leads: np.ndarray) -> np.ndarray:
        """Forecast [B, H], as `Family.predict` describes. Before any reading, that is the training mean."""
        raise NotImplementedError


class Baseline(Remainder):
    """The value `lag` rows earlier, or the training mean if `lag` is 0.

    Attributes:
        lags_: With `weights_` and `constant_`, the recursion that forecasts.
        usual_: The mean change over `lag` rows, which stands in for the rows before a run.
    """

    lags_: np.ndarray
    weights_: np.ndarray
    constant_: float
    usual_: float
    mean_: float

    def __init__(self, lag: int = 0) -> None:
        self.lag = lag

    @property
    def name(self) -> str:
        return {0: "mean", 1: "last value"}.get(self.lag, f"value {self.lag} rows earlier")

    @property
    def follows_level(self) -> bool:
        return self.lag > 0

    def fit(self, series: list[np.ndarray], horizon: int) -> Self:
        self.mean_ = float(np.nanmean(np.concatenate(series)))
        self.lags_ = np.array([self.lag] if self.lag else [], dtype=np.int64)
        self.weights_ = np.ones(len(self.lags_))
        self.constant_ = 0.0
        self.usual_ = 0.0
        self.needs_ = self.lag if self.lag > 1 else 0
        self.parameters_ = 0 if self.lag else 1
        return self

    def predict(self, series: np.ndarray, origins: np.ndarray, leads: np.ndarray) -> np.ndarray:
        if not len(self.lags_) or np.isnan(series).all():
            return np.full(leads.shape, self.mean_)
        first = int(np.isfinite(series).argmax())
        centred = series[first:] - self.mean_
        before = np.arange(-self.lags_.max(), 0)
        if self.lag:  # Rows before the first repeat the first season, with the usual change taken off.
            cycle = pd.Series(centred[: self.lag]).ffill().to_numpy()
            earlier = cycle[before % len(cycle)] + before // self.lag * self.usual_
        else:
            earlier = np.full(len(before), self.usual_)
        starts = np.where(origins > first, origins - first + len(before), 0)
        padded = np.concatenate([earlier, centred])
        recursion = _Recursion(self.lags_, self.weights_, float(self.constant_))
        return self.mean_ + _iterate(padded, recursion, starts, leads)


class Autoregression(Baseline):
    """A linear model of what a `Baseline` leaves: of the level, the changes, or the seasonal changes.

    It reads single short lags, the lags around each of `seasons`, and means over ever longer windows of the
    past. Akaike's criterion sets how many.
    """

    def __init__(self, lag: int = 0, seasons: Sequence[int] = ()) -> None:
        self.lag = lag
        self.seasons = seasons

    @property
    def name(self) -> str:
        return "autoregression" + {0: "", 1: " of changes"}.get(self.lag, f" of changes over {self.lag} rows")

    def fit(self, series: list[np.ndarray], horizon: int) -> Self:
        super().fit(series, horizon)
        pieces = [piece - self.mean_ for run in series for piece in _unbroken(run)]
        if self.lag:
            pieces = [piece[self.lag :] - piece[: -self.lag] for piece in pieces]
        if pieces := [piece for piece in pieces if np.isfinite(piece).any()]:
            self.usual_ = float(np.nanmean(np.concatenate(pieces)))
        weights = _stable(self._least_squares(pieces))
        polynomial = np.concatenate([[1.0], -weights])
        if self.lag:
            polynomial = np.convolve(polynomial, np.concatenate([[1.0], np.zeros(self.lag - 1), [-1.0]]))
        self.lags_ = np.flatnonzero(polynomial[1:]) + 1
        self.weights_ = -polynomial[self.lags_]
        return self

    def _least_squares(self, pieces: list[np.ndarray]) -> np.ndarray:
        """The weight of every lag from 1."""
        count = sum(map(len, pieces))
        longest = max(map(len, pieces), default=0)
        order = min(_HIGHEST_ORDER, count // _ROWS_A_COEFFICIENT, longest // 4)
        seasons = [season for season in self.seasons if 3 * season <= longest]
        seasonal = sorted({season + offset for season in seasons for offset in (0, 1)})
        short = [lag for lag in range(1, order + 1) if lag not in seasonal]
        edges = geometric(order + 1, min(_FARTHEST_LAG, longest // 8), 1.5)
        singles = np.array(seasonal + short, dtype=int)
        start = max([order, *seasonal])
        tables = []
        for piece in pieces:
            filled = pd.Series(piece).interpolate(limit_direction="both").to_numpy()
            # An interpolated value just before the target would be made from it.
            rows = np.flatnonzero(np.isfinite(piece[1:] + piece[:-1])) + 1
            rows = rows[rows >= start][-max(1, _MOST_ROWS * len(piece) // count) :]
            past = (
                filled[rows[:, None] - singles],
                window_means(np.append(self.usual_, filled), edges, rows + 1),
            )
            tables.append(np.column_stack([np.ones(len(rows)), *past, piece[rows]]))
        if not order or len(table := np.concatenate(tables)) < 2 * table.shape[1]:
            raise DataError("There are too few consecutive rows for an autoregression.")
        gram = table.T @ table
        # Each pass finds how many of its columns pay, given those that are kept already.
        kept = list(range(1 + len(seasonal)))
        orders = range(1 + len(seasonal), 1 + len(singles))
        kept += _worth_adding(gram, kept, list(orders), len(table))
        self.needs_ = self.lag + int(max(singles[: len(kept) - 1], default=0))
        kept += _worth_adding(gram, kept, list(range(1 + len(singles), len(gram) - 1)), len(table))
        solution = np.zeros(len(gram) - 1)
        solution[kept] = np.linalg.lstsq(table[:, kept], table[:, -1])[0]
        self.constant_ = float(solution[0])
        self.parameters_ = len(kept)
        weights = np.zeros(max(start, edges[-1]))
        weights[singles - 1] = solution[1 : 1 + len(singles)]
        for (first, end), weight in zip(pairwise(edges), solution[1 + len(singles) :], strict=True):
            weights[first - 1 : end - 1] += weight / (end - first)
        return weights


def _unbroken(series: np.ndarray) -> list[np.ndarray]:
    known = np.flatnonzero(np.isfinite(series))
    groups = np.split(known, np.flatnonzero(np.diff(known) > _LONGEST_BRIDGE) + 1)
    return [series[rows[0] : rows[-1] + 1] for rows in groups if len(rows)]


def _worth_adding(gram: np.ndarray, kept: list[int], offered: list[int], rows: int) -> list[int]:
    """The first of the columns `offered` that lower the corrected Akaike criterion of the last column."""
    order = [*kept, *offered, len(gram) - 1]
    own = gram[np.ix_(order, order)]
    # The last row of the factor holds what each column adds to those before it.
    gains = np.linalg.cholesky(own + np.diag(1e-11 * own.diagonal() + 1e-200))[-1] ** 2
    left = np.cumsum(gains[::-1])[::-1][len(kept) :]
    sizes = len(kept) + np.arange(len(offered) + 1)
    return offered[: int(np.argmin(np.log(left) + 2 * sizes / (rows - sizes - 1)))]


def _stable(weights: np.ndarray) -> np.ndarray:
    """The weights, with their roots drawn in until the response to an impulse no longer grows."""
    impulse = np.eye(1, 1000 + 4 * len(weights))[0]
    for shrinkage in (0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3):
        shrunk = weights * (1 - shrinkage) ** np.arange(1, len(weights) + 1)
        early, late = np.abs(lfilter([1], np.concatenate([[1], -shrunk]), impulse)).reshape(2, -1).max(1)
        if np.isfinite(late) and late <= 1.01 * early:
            break
    return shrunk


class _Recursion(NamedTuple):
    """x[t] = constant + the sum of weights[k] * x[t - lags[k]]"""

    lags: np.ndarray
    weights: np.ndarray
    constant: float


@formula
def _next_value(series: np.ndarray, row: int, recursion: _Recursion) -> float:
    total = recursion.constant
    for k in range(len(recursion.lags)):
        total += recursion.weights[k] * series[row - recursion.lags[k]]
    return total


@kernel
def _iterate(series: np.ndarray, recursion: _Recursion, origins: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """Run a recursion on from each origin. It also fills the gaps. An origin of 0 gives 0."""
    filled = series.copy()
    for row in range(1, origins.max()):
        if np.isnan(filled[row]):
            filled[row] = _next_value(filled, row, recursion)
    forecasts = np.zeros(leads.shape)
    origin = -1
    done = -1
    # The latest origin comes first, so that each may write over the rows after it.
    for b in range(len(origins) - 1, -1, -1):
        if origins[b] == 0:
            break
        first = done if origins[b] == origin else origins[b]
        origin = origins[b]
        done = max(first, origin + leads[b].max() + 1)
        for row in range(first, done):
            filled[row] = _next_value(filled, row, recursion)
        for h in range(leads.shape[1]):
            forecasts[b, h] = filled[origin + leads[b, h]]
    return forecasts
