"""The held-out forecasts on which the candidates are compared."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nbtorch.data.healthy import Healthy
from nbtorch.errors import DataError
from nbtorch.forecasting.blend.weights import STRETCHES, band_of
from nbtorch.forecasting.ensemble import effort
from nbtorch.forecasting.timeline import bridged

_FREE_RUNS = 24  # In all. They overlap, so more would add little.
_LONGEST_FREE_RUN = 8000  # Bounds the time of a fit.
_SHARE_OF_ORIGINS = 0.4  # Fewer origins than a single model gets, as dozens of candidates run.


@dataclass(frozen=True, eq=False)
class Trial:
    """Forecasts to make in one held-out stretch.

    Attributes:
        fold: The block that it lies in.
        run: [T, columns] what a candidate is given.
        origins: [B] the rows at which the forecasts start.
        leads: [B, H] the rows to forecast, counted from the origin.
        rows: [B, H, columns] those rows as they were measured; NaN past the end of the stretch.
        stretches: [B, H] the part of the record that each lies in.
        has_history: Whether `run` holds any reading of the targets.
    """

    fold: int
    run: np.ndarray
    origins: np.ndarray
    leads: np.ndarray
    rows: np.ndarray
    stretches: np.ndarray
    has_history: bool = True

    @property
    def length(self) -> int:
        """The number of steps in each forecast."""
        return self.leads.shape[1]

    def steps(self) -> np.ndarray:
        """The steps since the last reading, which are infinite without history. Shape: [H]."""
        if not self.has_history:
            return np.full(self.length, np.inf)
        return np.arange(1.0, self.length + 1)

    def bands(self, count: int) -> np.ndarray:
        """The band of each forecast, among `count`. The last band is for those without history.

        Shape: [B, H].
        """
        if not self.has_history:
            return np.full(self.leads.shape, count - 1)
        return np.broadcast_to(band_of(self.steps()), self.leads.shape)


class StretchTrials(NamedTuple):
    """The three trials of one held-out stretch.

    Attributes:
        near: Forecasts up to the horizon, from many origins.
        far: Free runs, from a few origins.
        blind: One free run without any history.
    """

    near: Trial
    far: Trial
    blind: Trial


class _Stretch(NamedTuple):
    """The part of one run that lies in one held-out block.

    Attributes:
        run: The run, up to the end of the block.
        steps: Its rows that count as steps.
        first: The first of those steps that is forecast.
        offset: The number of steps in earlier runs.
    """

    fold: int
    run: np.ndarray
    steps: np.ndarray
    first: int
    offset: int

    @property
    def length(self) -> int:
        return len(self.steps) - self.first


def plan_trials(
    record: Healthy, blocks: list[tuple[int, int]], horizon: int, warm_up: int, by_readings: bool
) -> list[StretchTrials]:
    """The trials of each held-out stretch.

    Args:
        record: The whole record.
        blocks: The steps at which each held-out block starts and stops.
        horizon: The steps that matter most.
        warm_up: The steps of history that the candidates should have, as far as a run can spare them.
        by_readings: Whether a step leads to the next reading of the target, and not to the next row.
    """
    stretches = list(_stretches(record, blocks, warm_up, by_readings))
    if not stretches:
        raise DataError("No run is long enough to hold rows out. Train on longer unbroken runs.")
    targets = len(record.sensors)
    lengths = [stretch.length for stretch in stretches]
    near_steps, origin_share = effort(lengths, horizon)
    random = np.random.default_rng(0)
    planned = []
    for stretch in stretches:
        length = stretch.length
        given = bridged(stretch.run, targets)
        origin_count = min(length, round(_SHARE_OF_ORIGINS * origin_share * length) + 1)
        near_starts = np.sort(random.choice(length, origin_count, replace=False))
        free_runs = max(1, round(_FREE_RUNS * length / sum(lengths)))
        far_starts = np.unique(np.linspace(0, length, free_runs, endpoint=False).astype(int))
        far_steps = min(length, _LONGEST_FREE_RUN)
        near = _trial(stretch, given, near_starts, near_steps, blocks)
        far = _trial(stretch, given, far_starts, far_steps, blocks)
        first_free_run = _trial(stretch, given, np.array([0]), far_steps, blocks)
        planned.append(StretchTrials(near, far, _without_history(first_free_run, targets)))
    return planned


def steps_of(run: np.ndarray, targets: int, by_readings: bool) -> np.ndarray:
    """The rows of a run that count as steps."""
    if by_readings:
        return np.flatnonzero(np.isfinite(run[:, :targets]).any(1))
    return np.arange(len(run))


def _trial(
    stretch: _Stretch, given: np.ndarray, starts: np.ndarray, count: int, blocks: list[tuple[int, int]]
) -> Trial:
    """Forecasts of `count` steps from each of `starts`, which count from the stretch's first step."""
    starts = stretch.first + starts
    ahead = starts[:, None] + np.arange(count)
    rows = stretch.steps[ahead.clip(max=len(stretch.steps) - 1)]
    origins = stretch.steps[starts - 1] + 1
    is_inside = ahead < len(stretch.steps)
    measured = np.where(is_inside[..., None], stretch.run[rows], np.nan)
    first_held = blocks[0][0]
    held_steps = blocks[-1][1] - first_held
    parts = STRETCHES * (stretch.offset + ahead - first_held) // held_steps
    return Trial(
        stretch.fold, given, origins, rows - origins[:, None], measured, parts.clip(max=STRETCHES - 1)
    )


def _without_history(trial: Trial, targets: int) -> Trial:
    """A trial of one origin, with nothing before that origin and no reading of the targets."""
    run = trial.run[trial.origins[0] :].copy()
    run[:, :targets] = np.nan
    return replace(trial, run=run, origins=np.array([0]), has_history=False)


def _stretches(
    record: Healthy, blocks: list[tuple[int, int]], warm_up: int, by_readings: bool
) -> Iterator[_Stretch]:
    offset = 0
    for tensor in record.runs:
        run = tensor.numpy()
        steps = steps_of(run, len(record.sensors), by_readings)
        history = max(min(warm_up, len(steps) // 2), 1)
        for fold, (start, stop) in enumerate(blocks):
            first = max(start - offset, history)
            end = min(stop - offset, len(steps))
            if first < end:
                yield _Stretch(fold, run[: steps[end - 1] + 1], steps[:end], first, offset)
        offset += len(steps)
