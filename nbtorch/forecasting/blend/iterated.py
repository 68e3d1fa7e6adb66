"""Candidates that feed their own forecasts back: a `DynamicModel` of the targets, or of their changes."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch

from nbtorch.data.healthy import Healthy
from nbtorch.errors import DataError
from nbtorch.forecasting.blend.family import Family, TrainingSet
from nbtorch.models.dynamic.lags import Regressors
from nbtorch.models.dynamic.model import DynamicModel

_MOST_ROWS = 12_000  # Bounds the time of a fit, and is still dozens of rows for each parameter.
_USUAL_TERMS = 25  # The work grows with the square of the regressors, so more of them get fewer rows.
_STRETCHES = 4  # Those rows come from across the record, so that they cover its conditions.
_ROWS_OF_ONE_START = 2500  # A simulator of a shorter record varies with its start, so it gets several.
_MOST_STARTS = 3
_LONGEST_BRIDGE = 20  # The model fills shorter gaps itself. A longer one would only be computed in vain.


class Iterated(Family):
    """One candidate: the median of a model's fits from several starting weights.

    Args:
        title: Its name, as reports show it.
        model: Lags that it leaves open are chosen from the record.
        on_changes: Whether it predicts the change from row to row, for a process that integrates.
    """

    models_: list[DynamicModel]
    mean_: np.ndarray

    def __init__(self, title: str, model: DynamicModel, on_changes: bool = False) -> None:
        self.title = title
        self.model = model
        self.on_changes = on_changes

    @property
    def names(self) -> list[str]:
        return [self.title]

    @property
    def follows_level(self) -> list[bool]:
        return [self.on_changes]

    @property
    def is_network(self) -> bool:
        return not self.model.is_linear

    def fit(self, given: TrainingSet) -> Self:
        m = len(given.record.sensors)
        runs = [piece for run in given.runs for piece in _read_stretches(self._modelled(run, m), m)]
        if not runs:
            raise DataError("No two readings follow one another.")
        record = replace(given.record, runs=[torch.from_numpy(run) for run in runs])
        self.mean_ = record.rows()[:, :m].nanmean(0).numpy()
        model = self.model.tailored(record, given.purpose)
        starts = (
            int(np.clip(_ROWS_OF_ONE_START // len(record), 1, _MOST_STARTS)) if self.model.simulates else 1
        )
        lags = {"output": model.output_lags or [], "input": model.input_lags or []}
        rows = _MOST_ROWS
        if self.is_network:
            terms = len(Regressors.of(record.sensors, record.inputs, lags).terms) * m
            rows = int(rows * np.clip(_USUAL_TERMS / max(terms, 1), 0.6, 1) ** 2)
        self.models_ = [model.clone() for _ in range(starts)]
        for member in self.models_:
            member.learn(_sample(record, rows), given.training.clone(seed=int(torch.randint(2**31, ()))))
            member.eval()
        own_lags = [lag for lags in member.regressors_.output.values() for lag in lags]
        self.needs_ = [max(own_lags, default=0) + (1 if self.on_changes else 0)]
        self.parameters_ = [sum(values.numel() for values in member.parameters())]
        return self

    def predict(self, run: np.ndarray, origins: np.ndarray, leads: np.ndarray) -> np.ndarray:
        m = len(self.mean_)
        memory = self.models_[0].memory
        steps = int(leads.max()) + 1
        rows = self._modelled(run, m)
        # Before the run, all is at rest: at the first reading, or without any history at the mean.
        first = int(np.isfinite(rows[:, :m]).all(1).argmax())
        is_read = origins[-1] > first and np.isfinite(rows[first, :m]).all()
        rest = np.concatenate([rows[first, :m] if is_read else self.mean_, rows[0, m:]])
        after = np.tile(rows[-1], (max(origins[-1] + steps - len(rows), 0), 1))
        padded = torch.from_numpy(np.vstack([np.tile(rest, (memory, 1)), rows, after]))
        each = [model.predict(padded, torch.from_numpy(origins + memory), steps) for model in self.models_]
        forecasts = np.median(torch.stack(each).numpy(), 0)
        if self.on_changes:
            forecasts = run[origins - 1, None, :m] + forecasts.cumsum(1)
        if is_read or self.on_changes:
            forecasts[origins < max(self.needs_[0], first + 1)] = np.nan
        return np.take_along_axis(forecasts, leads[..., None], 1)[None]

    def summary(self) -> dict[str, Any]:
        return super().summary() | self.models_[0].summary()

    def _modelled(self, run: np.ndarray, m: int) -> np.ndarray:
        if not self.on_changes:
            return run
        return np.hstack([np.diff(run[:, :m], axis=0, prepend=np.nan), run[:, m:]])


def _read_stretches(run: np.ndarray, m: int) -> list[np.ndarray]:
    read = np.flatnonzero(np.isfinite(run[:, :m]).any(1))
    groups = np.split(read, np.flatnonzero(np.diff(read) > _LONGEST_BRIDGE) + 1)
    return [run[rows[0] : rows[-1] + 1] for rows in groups if len(rows)]


def _sample(record: Healthy, rows: int) -> Healthy:
    """Take at most `rows` rows of a record, in a few stretches whose places differ from fit to fit."""
    if len(record) <= rows:
        return record
    part = len(record) // _STRETCHES
    length = rows // _STRETCHES
    starts = part * torch.arange(_STRETCHES) + torch.randint(part - length + 1, (_STRETCHES,))
    return replace(
        record, runs=[run for at in starts.tolist() for run in record.between(at, at + length).runs]
    )
