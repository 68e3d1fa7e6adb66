"""Find the time of a table in memory, where it is not a DatetimeIndex already."""

import re
import warnings
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from nbtorch.data.provenance import Provenance
from nbtorch.errors import listed, warn

_LIKE_A_DATE = re.compile(r"\s*(\d{1,4}[-/. ]\w{1,9}[-/. ]\d{2,4}|[A-Za-z]{3,9} \d\d?,? \d{4})([ T_].*)?")


def with_time_index(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with its index of date strings, or else its only column of times, as a DatetimeIndex.

    Times that cannot serve draw a warning, which reports repeat.
    """
    inner = frame.index.get_level_values(-1)
    if isinstance(inner, pd.DatetimeIndex | pd.PeriodIndex) or not len(frame):
        return frame
    if _holds_times(inner):
        name = "The index"
        written = inner
        rest = frame
    else:
        kinds = enumerate(frame.dtypes.tolist())
        found = [at for at, dtype in kinds if dtype.kind in "MO" and _holds_times(frame.iloc[:, at])]
        if not found:
            return frame
        if len(found) > 1:
            return _untimed(frame, f"The columns {listed(frame.columns[found])} all hold times", "set_index")
        name = f"The column {frame.columns[found[0]]!r}"
        written = pd.Index(frame.iloc[:, found[0]])
        rest = frame.iloc[:, np.arange(frame.shape[1]) != found[0]]
    times = _parsed(written)
    if times is None:
        fix = "pandas.to_datetime(..., format=...) or read_table(..., time_format=...)"
        return _untimed(frame, f"{name} looks like times, but they cannot all be read in just one way", fix)
    outer = [frame.index.get_level_values(level) for level in range(frame.index.nlevels - 1)]
    steps = np.diff(times.asi8)[np.diff(frame.index.codes[0]) == 0] if outer else np.diff(times.asi8)
    # The same tolerance as the clock's. More is a shuffled table, several machines, or dates without hours.
    if (steps < 0).sum() > max(2, 0.01 * len(steps)) or (steps == 0).sum() > len(steps) / 2:
        return _untimed(frame, f"{name} holds times that repeat or are out of order", "read_table")
    return rest.set_axis(pd.MultiIndex.from_arrays([*outer, times]) if outer else times)


def became(written: pd.Index, index: pd.Index) -> bool:
    """Whether `with_time_index` may have put `index` in the place of `written`."""
    times = index.get_level_values(-1)
    inner = written.get_level_values(-1)
    if not isinstance(times, pd.DatetimeIndex) or isinstance(inner, pd.DatetimeIndex):
        return False
    if _holds_times(inner):
        return times.equals(_parsed(inner))
    return inner.dtype.kind == "i" and written.is_monotonic_increasing


def _holds_times(values: pd.Index | pd.Series) -> bool:
    if values.dtype.kind != "O":
        return values.dtype.kind == "M"
    first = next((value for value in values.array[:100] if not pd.isna(value)), None)
    return isinstance(first, date) or (isinstance(first, str) and _LIKE_A_DATE.fullmatch(first) is not None)


def _parsed(written: pd.Index) -> pd.DatetimeIndex | None:
    """None if some cannot be read, or if nothing tells the day from the month."""
    if written.hasnans:
        return None
    if isinstance(written, pd.DatetimeIndex):
        return written
    first = written[0]
    readings = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas warns of the order of day and month, which is settled here.
        patterns: set[str | None] = {"ISO8601"}
        if isinstance(first, str) and not re.match(r"\d{4}-", first):
            orders = (
                [False]
                if re.match(r"\d{4}", first)
                else [True]
                if re.match(r"\d+\.", first)
                else [True, False]
            )
            patterns = {guess_datetime_format(first, dayfirst=order) for order in orders} - {None}
        for pattern in patterns:
            for utc in (False, True):  # Offsets that change with the season share no zone but UTC.
                try:
                    readings.append(pd.DatetimeIndex(pd.to_datetime(written, format=pattern, utc=utc)))
                    break
                except (TypeError, ValueError):
                    continue
    return readings[0] if readings and all(other.equals(readings[0]) for other in readings) else None


def _untimed(frame: pd.DataFrame, cause: str, fix: str) -> pd.DataFrame:
    message = (
        f"{cause}, so gaps cannot be seen and rows are taken as evenly spaced. Give the table a "
        f"DatetimeIndex, with {fix}."
    )
    provenance = Provenance.of(frame)
    if message in provenance.warnings:
        return frame
    warn(message)
    return replace(provenance, warnings=[*provenance.warnings, message]).attach(frame.copy(deep=False))
