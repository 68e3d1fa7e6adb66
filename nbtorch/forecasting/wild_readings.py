"""Readings that cannot be measurements, such as one 9999 among values near 50."""

from typing import Self

import numpy as np
import pandas as pd

from nbtorch.errors import counted, warn
from nbtorch.parts import Part

_NEIGHBOURS = 7  # The median of so many is blind to three wild readings in a row.
# More readings than both of these belong to the process.
_RARE_SHARE = 0.01
_RARE_COUNT = 3
_TIMES_A_RARE_SPIKE = 8  # Heavy-tailed processes, such as rain, stay well below this.
_RANGES_FOR_AN_INPUT = 20  # An input may pulse.
_RANGES_FOR_THE_LATEST = 5  # A target may really jump.


class WildReadings(Part):
    """Tells a wild reading of a target from those before it alone, as a forecast must.

    It lies far outside the range of training and far from the reading before. If the next reading agrees
    with it, the process has moved, and that one counts.

    Attributes:
        extremes_: [2, m] the least and greatest targets of training.
    """

    extremes_: np.ndarray

    def fit(self, targets: np.ndarray) -> Self:
        """Learn from `targets` [T, m]."""
        self.extremes_ = np.nanquantile(targets, [0, 1], axis=0)
        return self

    def __call__(self, run: np.ndarray) -> np.ndarray:
        """Flag the wild readings [T, m] of a run [T, targets + inputs]."""
        low, high = self.extremes_
        targets = run[:, : len(low)]
        margin = np.where(high > low, _RANGES_FOR_THE_LATEST * (high - low), np.inf)
        is_far = (targets < low - margin) | (targets > high + margin)
        if not is_far.any():
            return is_far
        readings = pd.DataFrame(targets).ffill()
        steps = readings.diff().abs().to_numpy()
        is_wild = is_far & (steps > margin)
        for _ in range(_NEIGHBOURS // 2 - 1):  # A marker repeats exactly, as a measurement does not.
            is_wild[1:] |= is_wild[:-1] & is_far[1:] & (steps[1:] == 0)
        return is_wild

    def confirmed(self, run: np.ndarray) -> np.ndarray:
        """Flag the wild readings [T, m] after which the target came back. No score should count them."""
        is_wild = self(run)
        (low, high) = self.extremes_
        targets = run[:, : len(low)]
        after = pd.DataFrame(np.where(is_wild, np.nan, targets)).bfill().to_numpy()
        return is_wild & ~(np.abs(targets - after) <= _RANGES_FOR_THE_LATEST * (high - low))

    def hidden(self, run: np.ndarray) -> np.ndarray:
        """The run with its wild readings missing."""
        if not (is_wild := self(run)).any():
            return run
        return np.where(np.pad(is_wild, ((0, 0), (0, run.shape[1] - is_wild.shape[1]))), np.nan, run)


def without_spikes(
    values: np.ndarray, index: pd.Index, names: list[str], n_targets: int, seen: np.ndarray | None = None
) -> np.ndarray:
    """A record [T, columns] whose wild targets are missing and whose wild inputs follow their neighbours.

    Such a reading stands far off its neighbours on both sides, and far outside the range of the others and
    the range `seen` [2, columns] in training. Each column that has one draws a warning.
    """
    values = values.copy()
    for column, name in enumerate(names):
        rows = np.flatnonzero(np.isfinite(values[:, column]))
        rare = max(_RARE_COUNT, round(_RARE_SHARE * len(rows)))
        if len(rows) <= 2 * rare + _NEIGHBOURS:
            continue
        readings = values[rows, column]
        is_target = column < n_targets
        local = pd.Series(readings).rolling(_NEIGHBOURS, center=True, min_periods=1).median().to_numpy()
        spikes = np.abs(readings - local)
        is_spike = spikes > _TIMES_A_RARE_SPIKE * np.partition(spikes, -rare - 1)[-rare - 1]
        others = np.append(readings[~is_spike], [] if seen is None else seen[:, column])
        margin = np.ptp(others) * (1 if is_target else _RANGES_FOR_AN_INPUT)
        is_far = (readings < others.min() - margin) | (readings > others.max() + margin)
        # A column that is otherwise constant is a flag or a dose.
        if margin and len(wild := np.flatnonzero(is_spike & is_far)):
            warn(_message(name, readings[wild[0]], index[rows[wild[0]]], len(wild)))
            values[rows[wild], column] = np.nan if is_target else local[wild]
    return values


def checked(  # noqa: PLR0913 (the columns and their roles)
    wild: WildReadings | None,
    values: np.ndarray,
    index: pd.Index,
    targets: list[str],
    inputs: list[str],
    input_range: np.ndarray,
) -> np.ndarray:
    """New rows [T, targets + inputs] without their wild inputs, and a warning of any wild reading."""
    if wild is None:
        return values
    for j, is_wild in enumerate(wild(values).T):
        if len(rows := np.flatnonzero(is_wild)):
            warn(_message(targets[j], values[rows[0], j], index[rows[0]], len(rows)))
    m = len(targets)
    return np.hstack([values[:, :m], without_spikes(values[:, m:], index, inputs, 0, input_range)])


def _message(name: str, value: float, where: object, count: int) -> str:
    """The warning of `count` wild readings, of which the first is given."""
    return (
        f"Left out {counted(count, 'wild reading')} of {name!r}, such as {value:.6g} at {where}. If that "
        "value marks a bad reading, declare it in data.sentinels."
    )
