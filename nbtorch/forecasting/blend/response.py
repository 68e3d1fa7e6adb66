"""The part of a target that the inputs and the calendar explain, with no feedback and so always stable.

Each input is read as its means over windows of the past, single rows at first and then ever longer. That is
an impulse response with few coefficients, which ridge regression keeps small.
"""

import math
from typing import Self

import numpy as np
import torch
from scipy.signal import lfilter

from nbtorch.errors import DataError
from nbtorch.forecasting.blend.family import TrainingSet, geometric, window_means
from nbtorch.forecasting.blend.ridge import cross_validated_ridge
from nbtorch.forecasting.timeline import bridged
from nbtorch.models.approximators.mlp import MLP
from nbtorch.parts import Part

_FARTHEST_LAG = 512
_RATIOS = (1.3, 1.6, 2.0, 3.0, 8.0, 1000.0)  # Between windows: the finest that keeps to the most features.
_MOST_FEATURES = 200  # The work grows with their square.
_MOST_NETWORK_FEATURES = 32
_MOST_ROWS = 20_000  # A hundred for each feature.
_MOST_NETWORK_ROWS = 8000
_FEWEST_ROWS = 12
_FEWEST_NETWORK_ROWS = 150
_SHORTEST_SPAN = 4  # Changes over fewer readings are mostly noise.
_ROWS_A_BLOCK = 20_000  # Bounds the memory of the features.
_PRICE_OF_REACH = 1.01  # Each longer reach must lower the error by more than chance would.
# Few readings cannot tell a slow response from drift or chance, so a soft sensor then favours recent inputs.
_SCARCE_READINGS = (200, 800)  # Fully below the first; not at all above the second, four for each feature.
_SCARCE_PRICE = 0.05  # Added to the price of reach: about the chance gain of five features on 100 readings.
_FADING_LAG = 8  # The expected weight of a window is halved here. Closer in, a dead time is as likely as not.


class Response(Part):
    """A function of the inputs' past, in the targets' units and up to a constant.

    Args:
        form: `level` is fitted to the targets as they are. `change` is fitted to their departures from their
            recent mean, so that drift does not bias it. `sum` also reads the running total of each input,
            for a process that integrates. `network` is nonlinear.

    Attributes:
        edges_: The lags at which the windows begin and end.
        weights_: [features, m]
        network_: Reads coarser windows and the linear response.
    """

    edges_: list[int]
    weights_: np.ndarray
    network_: MLP | None = None
    network_edges_: list[int]
    network_scales_: np.ndarray
    target_scales_: np.ndarray
    centre_: np.ndarray
    lagged_: int

    def __init__(self, form: str = "level") -> None:
        self.form = form

    @property
    def parameters(self) -> int:
        """How many values it has fitted."""
        inside = sum(values.numel() for values in self.network_.parameters()) if self.network_ else 0
        return self.weights_.size + inside

    def fit(self, given: TrainingSet) -> Self:
        """Learn from the rows that have all their targets and inputs."""
        m = len(given.record.sensors)
        self.lagged_ = len(given.record.inputs) - len(given.purpose.calendar)
        runs = [(bridged(run, m), np.flatnonzero(np.isfinite(run).all(1))) for run in given.runs]
        runs = [(run, rows) for run, rows in runs if len(rows)]
        count = sum(len(rows) for _, rows in runs)
        if count < (_FEWEST_NETWORK_ROWS if self.form == "network" else _FEWEST_ROWS):
            raise DataError("Too few rows have all their inputs.")
        complete = np.concatenate([run[rows, m:] for run, rows in runs])
        is_used = (np.ptp(complete, axis=0) > 0) & ~np.isin(given.record.inputs, given.purpose.unseen)
        self.centre_ = complete.mean(0)
        reach = min(_FARTHEST_LAG, max(len(run) for run, _ in runs) // 10)
        self.edges_ = self._edges(reach, _MOST_FEATURES)
        table = self._table(runs, count, given)
        scarcity = float(np.interp(count, _SCARCE_READINGS, (1, 0))) if given.by_readings else 0.0
        input_scales = np.where(is_used, complete.std(0), np.inf)
        self._fit_weights(table[:, :-m], table[:, -m:], input_scales, scarcity)
        if self.form == "network":
            self._fit_network(runs, count, given)
        return self

    def __call__(self, inputs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The targets' response [rows, m] to complete inputs [T, n]."""
        blocks = np.array_split(rows, math.ceil(len(rows) / _ROWS_A_BLOCK))
        return np.concatenate([self._at(inputs, block) for block in blocks])

    def _table(self, runs: list[tuple[np.ndarray, np.ndarray]], count: int, given: TrainingSet) -> np.ndarray:
        """The features and then the targets, less their recent mean or, for a level, their overall one."""
        m = given.targets
        stride = math.ceil(count / _MOST_ROWS)
        tables = []
        for run, rows in runs:
            thinned = _thinned(rows, stride)
            tables.append(np.hstack([self._features(run[:, m:], self.edges_, thinned), run[thinned, :m]]))
        if self.form in ("change", "sum"):
            span = max(given.purpose.horizon, _SHORTEST_SPAN) / stride
            return np.concatenate([_departures(table, max(span, 1)) for table in tables])
        table = np.concatenate(tables)
        return table - table.mean(0)

    def _fit_weights(
        self, features: np.ndarray, targets: np.ndarray, input_scales: np.ndarray, scarcity: float
    ) -> None:
        """Set the weights, and drop the windows that lie too far back to help."""
        window_count = len(self.edges_) - 1
        unlagged = features.shape[1] - self.lagged_ * window_count
        calendar_scales = input_scales[self.lagged_ :]
        total_scales = np.sqrt(np.square(features[:, len(calendar_scales) : unlagged]).mean(0)) + 1e-300
        # One scale for all the windows of an input, so that a mean that hardly moves gets little weight.
        fading = (1 + np.array(self.edges_[:-1]) / _FADING_LAG) ** scarcity
        window_scales = np.outer(fading, input_scales[: self.lagged_]).ravel()
        scales = np.concatenate([calendar_scales, total_scales, window_scales])

        reaches = sorted({min(n, window_count) for n in geometric(1, 2 * len(self.edges_), 1.6)})
        sizes = [unlagged + self.lagged_ * n for n in reaches]
        price = _PRICE_OF_REACH + _SCARCE_PRICE * scarcity
        weights = cross_validated_ridge(features / scales, targets, sizes, price)
        self.weights_ = weights / scales[: len(weights), None]
        self.edges_ = self.edges_[: reaches[sizes.index(len(weights))] + 1]

    def _at(self, inputs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if self.network_ is None:
            return self._features(inputs, self.edges_, rows) @ self.weights_
        scaled = (self._network_features(inputs, rows) - self.network_scales_[0]) / self.network_scales_[1]
        with torch.no_grad():
            return self.network_(torch.from_numpy(scaled)).numpy() * self.target_scales_

    def _edges(self, reach: int, most: int) -> list[int]:
        options = [[0, *geometric(1, reach, ratio)] for ratio in _RATIOS]
        return next((edges for edges in options if self.lagged_ * (len(edges) - 1) <= most), options[-1])

    def _features(self, inputs: np.ndarray, edges: list[int], rows: np.ndarray) -> np.ndarray:
        """The calendar, any running totals, then one window of all inputs after another."""
        centred = inputs - self.centre_
        lagged = centred[:, : self.lagged_]
        totals = [lagged.cumsum(0)[rows], rows[:, None]] if self.form == "sum" else []
        windows = window_means(lagged, edges, rows).reshape(len(rows), -1)
        return np.hstack([centred[rows, self.lagged_ :], *totals, windows])

    def _network_features(self, inputs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        linear = self._features(inputs, self.edges_, rows) @ self.weights_
        return np.hstack([self._features(inputs, self.network_edges_, rows), linear])

    def _fit_network(self, runs: list[tuple[np.ndarray, np.ndarray]], count: int, given: TrainingSet) -> None:
        m = self.weights_.shape[1]
        stride = math.ceil(count / _MOST_NETWORK_ROWS)
        calendar = len(given.purpose.calendar)
        # A nonlinear effect may last longer than the linear one shows.
        reach = min(max(self.edges_[-1], 8), max(len(run) for run, _ in runs) // 10)
        self.network_edges_ = self._edges(reach, min(_MOST_NETWORK_FEATURES - calendar, count // 30))
        chosen = [(run, _thinned(rows, stride)) for run, rows in runs]
        features = np.concatenate([self._network_features(run[:, m:], rows) for run, rows in chosen])
        targets = np.concatenate([run[rows, :m] for run, rows in chosen])
        spread = np.where(np.ptp(features, axis=0) > 0, features.std(0), np.inf)
        self.network_scales_ = np.stack([features.mean(0), spread])
        self.target_scales_ = targets.std(0)
        scaled_features = torch.from_numpy((features - features.mean(0)) / spread)
        scaled_targets = torch.from_numpy((targets - targets.mean(0)) / (targets.std(0) + 1e-300))
        # Blocks rather than single rows stop the training, as neighbours are too alike.
        is_held = (np.linspace(0, 12, len(targets)) + float(torch.rand(()))) % 1 < 0.15
        train = (scaled_features[~is_held], scaled_targets[~is_held])
        validation = (scaled_features[is_held], scaled_targets[is_held])
        self.network_ = MLP(10 if len(targets) > 1000 else 4).fit(train, validation, given.training)


def _thinned(rows: np.ndarray, stride: int) -> np.ndarray:
    """One of every `stride` rows, at random lest they fall in step with a season."""
    starts = np.arange(0, len(rows), stride)
    return rows[
        (starts + np.random.default_rng(0).integers(stride, size=len(starts))).clip(max=len(rows) - 1)
    ]


def _departures(table: np.ndarray, span: float) -> np.ndarray:
    """Each row less an exponential mean of about `span` rows before it."""
    return lfilter([1, -1], [1, 1 / span - 1], table - table[0], axis=0)
