"""Periods of a table to keep or to leave out: `start`, `end` and `exclude`."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date, datetime, tzinfo
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from nbtorch.errors import ConfigError, DataError, nearest, warn
from nbtorch.reading.lists import read_list
from nbtorch.reading.times.dates import DAY, NO_TIME, stamps_from_dates
from nbtorch.reading.times.timeline import is_day_first

_FORMS = "a time such as 2025-03-01 or 2025-03-01T08:00 (or a row number, in a table without times)"
_PIECE = re.compile(r", part \d+$")


@dataclass(frozen=True)
class Bound:
    """A time or a row number.

    Attributes:
        stop: For a day or a month, the start of the next.
    """

    at: pd.Timestamp | int
    stop: pd.Timestamp | None = None

    def __str__(self) -> str:
        return str(self.at)


@dataclass(frozen=True)
class Period:
    """A period from `first` to `last`, both included. None leaves an end open, or stands for every run."""

    first: Bound | None
    last: Bound | None
    run: str | None = None


def parse_bound(option: str, value: object, dayfirst: bool | None = None) -> Bound:
    """The value of `start` or `end`."""
    (bound,) = _bounds([(option, value)], dayfirst)
    if bound is None:
        raise ConfigError(f"{option} must be {_FORMS}, not {value!r}.")
    return bound


def parse_periods(given: Any, dayfirst: bool | None = None) -> tuple[Period, ...]:
    """The value of `exclude`: periods as `START/END`, pairs, single days or rows of a table; or files."""
    if isinstance(given, pd.DataFrame):
        given = given.to_dict("records")
    elif (
        isinstance(given, str | Mapping)
        or not isinstance(given, Iterable)
        or (isinstance(given, tuple) and len(given) == 2 and not any(map(_is_whole_period, given)))
    ):
        given = [given]
    written = [row for item in given for row in _written(item)]
    ends = _bounds([(where, _without_run(end)[0]) for where, *both, _ in written for end in both], dayfirst)
    periods = []
    for (where, start, _, run), first, last in zip(written, ends[::2], ends[1::2], strict=True):
        if first is None and last is None:
            raise ConfigError(f"{where} has neither a start nor an end.")
        if first and last and _is_reversed(first, last):
            raise ConfigError(f"{where} ends at {last}, before its start at {first}.")
        run = _without_run(start)[1] if run in (None, "") else run
        periods.append(Period(first, last, None if run is None else _PIECE.sub("", str(run))))
    return tuple(periods)


def _is_whole_period(item: object) -> bool:
    return isinstance(item, list | tuple | Mapping) or (isinstance(item, str) and len(_halves(item)) == 2)


def _halves(text: str) -> list[str]:
    return text.split("/") if text.count("/") == 1 else re.split(r"\.\.| to ", text)


def _written(item: Any) -> list[tuple[str, Any, Any, Any]]:
    """Where each period stands, and its start, end and run as they were given."""
    where = "A period of exclude"
    if isinstance(item, os.PathLike) or (isinstance(item, str) and re.search(r"\.[a-zA-Z]{3,4}$", item)):
        rows, _ = read_list(item, "data.exclude", ("start", "from"))
        if rows and not any({"end", "to"} & cells.keys() for _, cells in rows):
            raise ConfigError(f"data.exclude names {item}, which has no column 'end'.")
        return [
            (
                f"Line {line} of {item}",
                row.get("start", row.get("from")),
                row.get("end", row.get("to")),
                row.get("run"),
            )
            for line, row in rows
        ]
    if isinstance(item, Mapping):
        return [(where, item.get("start"), item.get("end"), item.get("run"))]
    ends = _halves(item) if isinstance(item, str) else list(item) if isinstance(item, Iterable) else [item]
    if len(ends) == 1 and not isinstance(item, Integral) and not re.search(r"\d:\d", str(item)):
        ends *= 2  # A whole day or month.
    if len(ends) != 2:
        raise ConfigError(
            "exclude takes periods such as [2025-03-01T08:00/2025-03-02T12:00], days, or a CSV file with "
            f"the columns start and end, not {item!r}."
        )
    return [(where, ends[0], ends[1], None)]


def _without_run(end: Any) -> tuple[Any, str | None]:
    """Part a row as messages name it, `row 12 of run 3`."""
    if isinstance(end, str) and " of run " in end:
        time, _, run = end.partition(" of run ")
        return time, run
    return end, None


def _bounds(written: list[tuple[str, Any]], dayfirst: bool | None) -> list[Bound | None]:
    """All at once, so that one date with a day above 12 settles the order of day and month for the rest."""
    texts = ["" if pd.isna(value) else str(value).strip() for _, value in written]
    stamps = stamps_from_dates(pa.array(texts, pa.string()))
    if dayfirst is None and not stamps.dotted:  # The spacing of a few dates says nothing of their order.
        valid = stamps.day_first != NO_TIME, stamps.month_first != NO_TIME
        if (valid[0] == valid[1]).all() and (differs := stamps.day_first != stamps.month_first).any():
            where, value = written[int(differs.argmax())]
            raise ConfigError(
                f"{where}: {value!r} may have its day or its month first. Write it as YYYY-MM-DD."
            )
    day_first = is_day_first(stamps, dayfirst, lambda row: written[row][0], {})
    times = stamps.month_first if day_first is False else stamps.day_first
    bounds: list[Bound | None] = []
    for (where, value), text, time, zoned in zip(written, texts, times, stamps.zoned, strict=True):
        if not text:
            bounds.append(None)
        elif row := re.fullmatch(r"(?:row )?(\d{1,7}|(?!19|20)\d+)", text):
            bounds.append(Bound(int(row[1])))
        elif time == NO_TIME:
            raise ConfigError(f"{where}: {text!r} is not {_FORMS}.")
        else:
            at = pd.Timestamp(int(time), unit="us", tz="UTC" if zoned else None)
            is_day = (isinstance(value, date) and not isinstance(value, datetime)) or ":" not in text
            is_month = len(re.findall(r"[^\W_]+", text)) == 2
            step = pd.DateOffset(months=1) if is_month else pd.Timedelta(days=1)
            bounds.append(Bound(at, at + step if is_day and time % DAY == 0 else None))
    return bounds


def _is_reversed(first: Bound, last: Bound) -> bool:
    try:
        return bool(first.at > last.at if last.stop is None else first.at >= last.stop)
    except TypeError:  # Only the table's zone can compare them.
        return False


def kept_rows(
    index: pd.Index, start: Bound | None, end: Bound | None, exclude: Iterable[Period]
) -> np.ndarray:
    """Which rows lie from `start` up to, but not at, `end`, and in no excluded period."""
    inner = index.get_level_values(-1)
    is_timed = isinstance(inner, pd.DatetimeIndex)
    places = inner.as_unit("us").asi8 if is_timed else inner.to_numpy()

    def place(at: pd.Timestamp | int) -> int:
        if isinstance(at, int) == is_timed:
            raise ConfigError(
                f"The table has times, so give periods as times such as 2025-03-01, not {at}."
                if is_timed
                else f"The table has no times, so {at} is not in it. Set data.time, or give row numbers."
            )
        return at if isinstance(at, int) else _microseconds(at, inner.tz)

    kept = np.ones(len(index), dtype=bool)
    if start is not None:
        kept &= places >= place(start.at)
    if end is not None:
        kept &= places < place(end.at)
    for period in exclude:
        inside = np.ones(len(index), dtype=bool)
        if period.first is not None:
            inside &= places >= place(period.first.at)
        if (last := period.last) is not None:
            inside &= places <= place(last.at) if last.stop is None else places < place(last.stop)
        if period.run is not None and isinstance(index, pd.MultiIndex):
            names = index.levels[0].astype(str)
            inside &= np.asarray(names == period.run)[index.codes[0]]
        kept &= ~inside
    return kept


def check_kept(index: pd.Index, kept: np.ndarray, exclude: Iterable[Period]) -> None:
    """Refuse periods that leave nothing, and warn of a run that the table lacks."""
    if not kept.any():
        inner = index.get_level_values(-1)
        raise DataError(
            f"data.start, data.end and data.exclude leave no row. The table runs from {inner.min()} to "
            f"{inner.max()}."
        )
    if isinstance(index, pd.MultiIndex):
        runs = list(index.levels[0].astype(str))
        if absent := [period.run for period in exclude if period.run not in (None, *runs)]:
            warn(
                f"data.exclude names the run {absent[0]!r}, which the table lacks. {nearest(absent[0], runs)}"
            )


def parted_at_cuts(index: pd.Index, follows_cut: np.ndarray) -> pd.Index:
    """An index without times in which each cut begins a run, as no gap can show it."""
    if not follows_cut.any():
        return index
    parts = np.cumsum(follows_cut)
    if not isinstance(index, pd.MultiIndex):
        return pd.MultiIndex.from_arrays([parts, index], names=["run", "row"])
    runs = pd.Series(index.get_level_values(0).astype(str))
    parts = pd.Series(parts) - pd.Series(parts).groupby(runs).transform("first")
    names = runs.where(parts == 0, runs + ", part " + (parts + 1).astype(str))
    return pd.MultiIndex.from_arrays([names, index.get_level_values(-1)], names=index.names)


def _microseconds(time: pd.Timestamp, zone: tzinfo | None) -> int:
    """A time without an offset is in the zone of the table."""
    if time.tz is not None and zone is None:
        raise ConfigError(
            f"{time} has a UTC offset and the table's times have none. Leave it out, or set data.timezone."
        )
    if time.tz is None:
        time = time.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    return time.value // 1000
