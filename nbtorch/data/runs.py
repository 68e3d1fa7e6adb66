"""Tables as runs: stretches of consecutive samples, which no lag may leave."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from nbtorch.data.provenance import Provenance
from nbtorch.data.times import with_time_index
from nbtorch.errors import ConfigError, DataError

Tables: TypeAlias = pd.DataFrame | Sequence[pd.DataFrame]
"""One table, or a list of separate runs."""

_SECOND = 10**9
_PERIOD_TOLERANCE = 1.2
_STEPS_TO_JUDGE_PERIOD = 4
_SHORT_BREAK = 0.25  # A share of a run's length. A plant changes less in such a break than within a run.


def as_frame(data: Tables) -> pd.DataFrame:
    """One frame, indexed by its times if it has any. Runs in a list are joined under a level named `run`."""
    if isinstance(data, pd.Series | np.ndarray):
        data = pd.DataFrame(data)
    elif (table := arrow_table(data)) is not None:
        data = table.to_pandas(date_as_object=False)
    if isinstance(data, pd.DataFrame):
        return with_time_index(data)
    if not isinstance(data, list | tuple) or not data:
        raise DataError(
            f"Expected a DataFrame or a list of them, not {data!r:.60}. Read a file with read_table."
        )
    frames = [as_frame(run) for run in data]
    provenance = Provenance.joined(frames)
    if any(isinstance(frame.index, pd.MultiIndex) for frame in frames):
        frames = [run for frame in frames for run in named_runs(frame)]
    return provenance.attach(pd.concat(frames, keys=range(len(frames)), names=["run"]))


def arrow_table(data: Any) -> pa.Table | None:
    """A Polars or Arrow table, or any other that speaks Arrow's protocol; None for anything else."""
    if hasattr(type(data), "collect_schema") and hasattr(type(data), "collect"):  # A lazy frame of Polars.
        data = data.collect()
    if isinstance(data, pd.DataFrame | pd.Series) or not hasattr(type(data), "__arrow_c_stream__"):
        return None
    return pa.table(data)


def named_runs(frame: pd.DataFrame) -> list[pd.DataFrame]:
    """The runs that the index names, without their `run` level. Gaps in time do not cut them."""
    if not isinstance(frame.index, pd.MultiIndex):
        return [frame]
    return [frame.iloc[run].droplevel(0) for run in slices(_run_changes(frame.index))]


def time_index(index: pd.Index) -> pd.DatetimeIndex | None:
    """The times of a table's rows, if it has any."""
    last = index.get_level_values(-1)
    if isinstance(last, pd.PeriodIndex):
        return last.to_timestamp()
    return last if isinstance(last, pd.DatetimeIndex) else None


def slices(starts: np.ndarray) -> list[slice]:
    """The stretches that begin at row 0 and wherever `starts` is true."""
    edges = [0, *(np.flatnonzero(starts[1:]) + 1).tolist(), len(starts)]
    return [slice(start, stop) for start, stop in pairwise(edges) if stop > start]


def describe_row(label: object) -> str:
    """A row's label as a reader would name it."""
    if isinstance(label, tuple):
        return f"{describe_row(label[-1])} of run {label[0]}"
    return str(label) if isinstance(label, pd.Timestamp | pd.Period) else f"row {label}"


def describe_duration(seconds: float) -> str:
    """`90` as `90 s`, `600` as `10 min`."""
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= length and (seconds % length == 0 or seconds >= 3 * length):
            return f"{seconds / length:.4g} {unit}"
    return f"{seconds:.4g} s"


def seconds_spanned(start: object, end: object, period: float | None) -> float:
    """How long the rows from one label to another last, the last row included. NaN if they have no times."""
    start = start[-1] if isinstance(start, tuple) else start
    end = end[-1] if isinstance(end, tuple) else end
    if isinstance(start, pd.Period) and isinstance(end, pd.Period):
        start = start.start_time
        end = end.start_time
    if not (isinstance(start, pd.Timestamp) and isinstance(end, pd.Timestamp)) or end < start:
        return np.nan
    return (end - start).total_seconds() + (period or 0)


def to_seconds(option: str, duration: object) -> float:
    """A user's duration, such as `"30min"` or `"7D"`, in seconds."""
    try:
        if isinstance(duration, int | float):
            raise ValueError("a bare number has no unit")
        seconds = pd.Timedelta(duration).total_seconds()
    except ValueError:
        seconds = np.nan
    if not seconds > 0:
        raise ConfigError(f"{option} must be a duration such as 30min, 12h or 7D, not {duration!r}.")
    return float(seconds)


@dataclass(frozen=True)
class Clock:
    """How a table was sampled, in seconds. Both values are None if it has no times.

    Attributes:
        period: The median step between rows.
        max_step: The longest step that is not a gap.
    """

    period: float | None = None
    max_step: float | None = None

    @classmethod
    def of(cls, index: pd.Index, max_step: float | None = None) -> "Clock":
        """Measure a clock.

        A step of over 1.5 periods is a gap. Where the logger skips a beat in over 1 % of its steps, that is
        its normal rhythm, and up to 2.5 periods pass.
        """
        steps = steps_of(index)
        steps = steps[steps > 0]
        if not len(steps):
            return cls()
        period = float(np.quantile(steps, 0.5, method="lower"))
        skips_beats = np.mean((steps > 1.5 * period) & (steps <= 2.5 * period)) > 0.01 and len(steps) >= 100
        return cls(period, max_step or (2.5 if skips_beats else 1.5) * period)

    def breaks_at(self, step: np.ndarray | float) -> np.ndarray | bool:
        """Whether a step between two rows, in seconds, starts a new run."""
        return (step < 0) | (step > (self.max_step or np.inf))

    def starts(self, index: pd.Index) -> np.ndarray:
        """True at each row, after the first, where a new run begins: by name, a gap, or a step back."""
        steps = steps_of(index)
        if (steps < 0).sum() > max(2, 0.01 * len(steps)):
            raise DataError("The rows are not in time order. Sort them with frame.sort_index().")
        return _run_changes(index) | self.breaks_at(steps)

    def starts_in(self, frame: pd.DataFrame) -> np.ndarray:
        """`starts`, and also after each period that the reader has excluded, however short."""
        starts = self.starts(frame.index)
        times = time_index(frame.index)
        if times is not None and (cuts := Provenance.of(frame).cuts):
            starts |= np.isin(times.as_unit("ns").asi8, cuts)
        return starts

    def missed(self, step: float) -> float:
        """How many rows are missing between two that are `step` seconds apart."""
        return max(round(step / self.period) - 1, 0) if self.period and step > 0 else 0

    def runs(self, index: pd.Index) -> list[slice]:
        """The row positions of each unbroken run."""
        return slices(self.starts(index))

    def check(self, index: pd.Index) -> None:
        """Raise a `DataError` if `index` is sampled at another period than this clock."""
        if self.period is None or (steps_of(index) > 0).sum() < _STEPS_TO_JUDGE_PERIOD:
            return
        found = Clock.of(index).period or self.period
        if not 1 / _PERIOD_TOLERANCE < found / self.period < _PERIOD_TOLERANCE:
            trained = describe_duration(self.period)
            fix = (
                f"Resample them (data.resample={self.period:g}s), or train at their period."
                if found < self.period
                else f"Export them every {trained}, or train at their period (data.resample={found:g}s)."
            )
            raise DataError(
                f"These data are sampled every {describe_duration(found)}, but the model was trained on a "
                f"sample every {trained}. {fix}"
            )


def _run_changes(index: pd.Index) -> np.ndarray:
    changes = np.zeros(len(index), dtype=bool)
    if isinstance(index, pd.MultiIndex):
        for codes in index.codes[:-1]:
            changes[1:] |= codes[1:] != codes[:-1]
    return changes


def steps_of(index: pd.Index) -> np.ndarray:
    """Seconds since the row before; NaN at the start of a named run, and where there are no times."""
    steps = np.full(len(index), np.nan)
    times = time_index(index)
    if times is not None:
        if times.hasnans:
            raise DataError("Some rows have no time. Drop them with frame[frame.index.notna()].")
        steps[1:] = np.diff(times.as_unit("ns").asi8) / _SECOND
        steps[_run_changes(index)] = np.nan
    return steps


def separate_runs(index: pd.Index) -> int:
    """How many named runs there are. One that carries on the last after a short break does not count."""
    if not isinstance(index, pd.MultiIndex):
        return 1
    runs = index.codes[0]
    if (times := time_index(index)) is None:
        return len(np.unique(runs))
    spans = pd.Series(times).groupby(runs).agg(["min", "max"]).sort_values("min")
    breaks = spans["min"] - spans["max"].shift()
    usual_length = (spans["max"] - spans["min"]).mean()
    carries_on = (breaks > pd.Timedelta(0)) & (breaks < _SHORT_BREAK * usual_length)
    return len(spans) - int(carries_on.sum())
