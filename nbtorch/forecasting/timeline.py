"""Tables on the target's own clock: one row a step, with slower inputs interpolated onto it."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from nbtorch.data.columns import locate, numeric_values
from nbtorch.data.preparation import choose_columns, training_values
from nbtorch.data.runs import Clock, time_index
from nbtorch.errors import ConfigError, DataError
from nbtorch.parts import Part

LONGEST_GAP = 1000
"""In steps. A shorter gap becomes missing rows, so that seasonal lags reach across it."""

_DAY = 86400
_SHORT_GAP = 4
_YEARS_OF_NANOSECONDS = 290  # The longest difference that they can hold.


class Aligned(NamedTuple):
    """A run on the clock.

    Attributes:
        index: [T] its steps.
        values: [T, targets + inputs]
        positions: Where each row of the original table lies among the steps, as a fraction.
    """

    index: pd.Index
    values: np.ndarray
    positions: np.ndarray


class Timeline(Part):
    """Learns how often the targets are read, and lays tables out at that pace.

    Args:
        by_inputs: Whether the inputs set the pace instead, for a target that is seldom read.

    Attributes:
        period_: Seconds between readings; None if there were no times.
        frequency_: A pandas frequency, where steps follow the calendar: months, or working days.
    """

    period_: float | None
    frequency_: str | None

    def __init__(self, targets: list[str], inputs: list[str], by_inputs: bool = False) -> None:
        self.targets = targets
        self.inputs = inputs
        self.by_inputs = by_inputs

    @classmethod
    def of(cls, frame: pd.DataFrame, target: list[str], inputs: list[str]) -> Self:
        """The fitted timeline of the columns that a user has named, once they are found fit to learn from."""
        if target and not inputs:  # Other columns are no inputs: their future is not known.
            frame = frame.iloc[:, locate(list(dict.fromkeys(target)), frame.columns)]
        targets, inputs = choose_columns(frame, target, inputs)
        training_values(frame, targets + inputs)
        return cls(targets, inputs).fit(frame)

    def fit(self, frame: pd.DataFrame) -> Self:
        """Measure the clock on the rows that have a target, or an input if those set the pace."""
        index = self._read(frame)
        self.period_ = Clock.of(index).period
        self.frequency_ = None
        times = time_index(index)
        if times is not None and self.period_ and self.period_ >= _DAY:
            pieces = [times, times[:4], times[-4:]] if self.period_ >= 28 * _DAY else [times, times[:30]]
            found = (_frequency(piece) for piece in pieces if len(piece) >= 3)
            self.frequency_ = next(filter(None, found), "D" if self.period_ == _DAY else None)
        return self

    def times(self, frame: pd.DataFrame) -> pd.DatetimeIndex | None:
        """A table's times, if it has any and the training data had too."""
        return time_index(frame.index) if self.period_ else None

    def runs(self, frame: pd.DataFrame) -> Iterator[tuple[Any, pd.DataFrame]]:
        """Each run's name, if it has one, and its rows. Raises a `DataError` at another sampling period."""
        Clock(self.period_).check(self._read(frame))
        is_named = isinstance(frame.index, pd.MultiIndex)
        for rows in Clock(self.period_, self.period_ and LONGEST_GAP * self.period_).runs(frame.index):
            run = frame.iloc[rows]
            yield run.index[0][0] if is_named else None, run.set_axis(run.index.get_level_values(-1))

    def align(self, run: pd.DataFrame, beyond: int = 0) -> Aligned:
        """One run on the clock, up to its last row and `beyond` steps further."""
        return self.lay_out(run.index, numeric_values(run, self.targets + self.inputs), beyond)

    def lay_out(self, labels: pd.Index, given: np.ndarray, beyond: int) -> Aligned:
        """`align` for an index and its rows [T, targets + inputs]."""
        m = len(self.targets)
        is_read = ~np.isnan(given[:, :m]).all(1)
        times = time_index(labels) if self.period_ else None
        if times is None:
            index = _continued(labels, beyond)
            positions = np.arange(len(labels), dtype=float)
        else:
            paced = ~np.isnan(given[:, m:]).all(1) if self.by_inputs else is_read
            grid = self._grid(times, times[paced][-1] if paced.any() else times[0], beyond)
            positions = np.interp(_seconds(times, grid[0]), _seconds(grid, grid[0]), np.arange(len(grid)))
            positions = np.where(is_read | paced, positions.round(), positions.round(6))
            first = math.ceil(positions.min())
            last = math.floor(positions.max())
            index = grid[first : last + 1 + beyond]
            positions = positions - first
        values = np.full((len(index), given.shape[1]), np.nan)
        values[positions[is_read].astype(int), :m] = given[is_read, :m]
        for column in range(m, given.shape[1]):
            values[:, column] = _interpolated(positions, given[:, column], len(index))
        return Aligned(index, values, positions)

    def steps(self, time: pd.Timestamp, count: int) -> pd.DatetimeIndex:
        """The `count` steps after `time`, or before it if `count` is negative, in time order."""
        step = self.frequency_ or pd.Timedelta(seconds=self.period_ or 0)
        end = {"start" if count > 0 else "end": time}
        unit = "us" if self.frequency_ and not time.nanosecond else "ns"
        steps = pd.date_range(**end, periods=abs(count) + 1, freq=step, unit=unit)
        steps = steps[steps > time][:count] if count > 0 else steps[steps < time][count:]
        in_callers_unit = steps.as_unit(time.unit)
        return in_callers_unit if (in_callers_unit == steps).all() else steps

    def _grid(self, times: pd.DatetimeIndex, anchor: pd.Timestamp, beyond: int) -> pd.DatetimeIndex:
        """Steps that pass through `anchor` and reach past both ends of `times`."""
        assert self.period_
        spare = 1.2 if self.frequency_ else 1  # Months differ in length.
        before, after = (
            math.ceil(spare * abs(seconds) / self.period_) + 1 for seconds in _seconds(times[[0, -1]], anchor)
        )
        middle = pd.DatetimeIndex([anchor])
        return (
            self.steps(anchor, -before)
            .append([middle, self.steps(anchor, after + beyond)])
            .rename(times.name)
        )

    def _read(self, frame: pd.DataFrame) -> pd.Index:
        pacing = self.inputs if self.by_inputs else self.targets
        is_read = ~np.isnan(numeric_values(frame, pacing)).all(1)
        if not is_read.any():
            raise DataError(f"The data hold no value of {pacing[0]!r}.")
        return frame.index[is_read]


def bridged(run: np.ndarray, m: int) -> np.ndarray:
    """A run whose inputs, the columns from `m` on, are interpolated across gaps and held at the ends."""
    if not np.isnan(run[:, m:]).any():
        return run
    return np.hstack([run[:, :m], pd.DataFrame(run[:, m:]).interpolate(limit_direction="both").to_numpy()])


def row_at(index: pd.Index, start: int | str | pd.Timestamp, timezone: str | None) -> int:
    """How many rows come before `start`: a row number, negative from the end, or a time."""
    if str(start).removeprefix("-").isdecimal():
        return len(index[: int(str(start))])
    times = time_index(index)
    if times is None:
        raise ConfigError(f"These data have no times, so start must be a row number, not {start!r}.")
    try:
        time = pd.Timestamp(start)
        if time.tz is None and times.tz is not None:
            time = time.tz_localize(timezone or times.tz)
        return int((times < time).sum())
    except (TypeError, ValueError) as error:
        raise ConfigError(f"start must be a row number or a time like {times[0]}, not {start!r}.") from error


def _frequency(times: pd.DatetimeIndex) -> str | None:
    return pd.DatetimeIndex(times, freq="infer").freqstr


def _seconds(times: pd.DatetimeIndex, since: pd.Timestamp) -> np.ndarray:
    if abs(times[0].year - since.year) + abs(times[-1].year - since.year) > _YEARS_OF_NANOSECONDS:
        times = times.as_unit("us")
        since = since.as_unit("us")
    return np.asarray((times - since).total_seconds())


def _continued(index: pd.Index, count: int) -> pd.Index:
    """An index without a clock, and `count` more labels: at its last pace if it has one, else row numbers."""
    if not count:
        return index
    if index.dtype.kind not in "iufM":
        return pd.RangeIndex(len(index) + count)
    step = index[-1] - index[-2] if len(index) > 1 else 1
    if isinstance(index, pd.RangeIndex):
        return pd.RangeIndex(index[0], index[-1] + step * (count + 1), step, name=index.name)
    return index.append(pd.Index([index[-1] + step * k for k in range(1, count + 1)], name=index.name))


def _interpolated(positions: np.ndarray, readings: np.ndarray, count: int) -> np.ndarray:
    """Readings at steps 0 to `count`, missing in a gap that is long beside the gaps around it.

    A flag, which is only ever 0 or 1, holds its value. So does the last reading, until the next is due.
    """
    known = ~np.isnan(readings)
    if len(readings) <= count and known.all() and np.array_equal(positions, np.arange(len(readings))):
        return np.concatenate([readings, np.full(count - len(readings), np.nan)])
    at, first = np.unique(positions[known], return_index=True)
    readings = readings[known][first]
    steps = np.arange(count)
    if not len(at):
        return np.full(count, np.nan)
    gaps = np.diff(at) if len(at) > 1 else np.ones(1)
    usual = pd.Series(gaps).rolling(5, center=True, min_periods=1).median().to_numpy()
    bridged = np.where(gaps <= np.maximum(2.5 * usual, _SHORT_GAP), gaps, 0)
    lasts = np.append(bridged[: len(at) - 1], usual[-1])
    before = (np.searchsorted(at, steps, side="right") - 1).clip(min=0)
    age = steps - at[before]
    values = readings[before] if np.isin(readings, (0, 1)).all() else np.interp(steps, at, readings)
    return np.where((age == 0) | ((age > 0) & (age < lasts[before])), values, np.nan)
