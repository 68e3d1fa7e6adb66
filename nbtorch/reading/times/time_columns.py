"""Find the columns that give a row its time, and the form they have."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nbtorch.errors import DataError
from nbtorch.reading.layout.header import Kind, kind_of_cell
from nbtorch.reading.read_report import Cells, FileReport, shortened
from nbtorch.reading.times.dates import (
    DAY,
    NO_TIME,
    SERIAL_DAY,
    Stamps,
    is_clock,
    is_date,
    stamps_from_counts,
    stamps_from_dates,
    stamps_from_pattern,
)
from nbtorch.reading.times.time_of_day import TimeOfDay, find_time_of_day, names_time_of_day
from nbtorch.reading.values.numbers import NumberReader
from nbtorch.reading.values.spelling import as_text, spread_sample, to_number
from nbtorch.signals.vocabulary import TIME_WORDS, names_time, squeezed, words

DATES = "dates"
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_DAYS_OF_THE_YEAR = ("doy", "dayofyear", "julianday", "jday")
_CLOCK_NAMES = ("time", "zeit", "uhrzeit", "tid", "tijd", "aika", "ora")
_DOTTED_CLOCK = r"([01]?\d|2[0-3])\.[0-5]\d\.[0-5]\d"
_SPREADSHEET_DAY = r"^(1899-12-3\d|1900-01-01|1970-01-01) "
_MIDNIGHT = r"[ T]0?0:00(:00(\.0+)?)?$"
# Seconds since 1970 from 1990 to 2100; other units are a thousandfold apart, so none can be mistaken.
_EPOCHS = {
    unit: (6.3e8 * 1000**step, 4.1e9 * 1000**step) for step, unit in enumerate(["s", "ms", "us", "ns"])
}
_EXCEL_DAYS = (20_000, 73_000)
_UNIT_WORDS = {"sec": "s", "seconds": "s", "minutes": "min", "hours": "h", "days": "d"}
_UNIT_WORDS |= {unit: unit for unit in ("ns", "us", "ms", "s", "min", "h", "d")}


@dataclass(frozen=True)
class TimeColumns:
    """The columns that hold the time.

    Attributes:
        names: One column, or a date and a time of day, or year, month, day and so on.
        form: `DATES`, a `strftime` pattern, `excel`, or the unit of a count.
        time_of_day: Where `names` give only the date, and a number beside it the rest.
    """

    names: tuple[str, ...]
    form: str
    time_of_day: TimeOfDay | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        """All that the time is made from."""
        return self.names + (self.time_of_day.names if self.time_of_day else ())

    def read(self, cells: Cells, numbers: NumberReader) -> Stamps:
        """The stamp of each row."""
        if self.form != DATES and "%" not in self.form:
            counts = [_counts(name, cells, numbers) for name in self.names]
            stamps = stamps_from_counts(np.sum(counts, axis=0), self.form)
        else:
            column = cells.columns[self.names[0]] if len(self.names) == 1 else self._joined(cells)
            stamps = (
                stamps_from_dates(column) if self.form == DATES else stamps_from_pattern(column, self.form)
            )
        return stamps.later_by(self.time_of_day.seconds(cells, numbers)) if self.time_of_day else stamps

    def text(self, cells: Cells) -> pa.Array:
        """The time of each row as one text."""
        rest = [as_text(cells.columns[name]) for name in self.columns[len(self.names) :]]
        return pc.binary_join_element_wise(self._joined(cells), *rest, " ")

    def _joined(self, cells: Cells) -> pa.Array:
        first, *rest = (as_text(cells.columns[name]) for name in self.names)
        if not rest:
            return first
        if self.form == DATES and len(rest) >= 2 and not any(map(is_clock, spread_sample(rest[0]))):
            first = pc.binary_join_element_wise(first, *rest[:2], "-")
            rest = [pc.binary_join_element_wise(*rest[2:], ":")] if rest[2:] else []
        if not rest:
            return first
        # Spreadsheets give a date a midnight, and a time of day a date of their own.
        date = pc.replace_substring_regex(first, _MIDNIGHT, "")
        clock = pc.replace_substring_regex(rest[0], _SPREADSHEET_DAY, "")
        return pc.if_else(pc.equal(clock, ""), "", pc.binary_join_element_wise(date, clock, *rest[1:], " "))


def _counts(name: str, cells: Cells, numbers: NumberReader) -> np.ndarray:
    """The numbers of a column. A time of day, which stands beside a serial date, is its share of a day."""
    column = cells.columns[name]
    if not _mostly(_sample(column), _is_time_of_day):
        return numbers.read(name, column, cells.lines).values
    clock = pc.replace_substring_regex(as_text(column), _SPREADSHEET_DAY, "")
    stamps = stamps_from_dates(pc.binary_join_element_wise("1970-01-01", clock, " ")).day_first
    return np.where(stamps == NO_TIME, np.nan, stamps / DAY)


def _is_time_of_day(cell: str) -> bool:
    return is_clock(re.sub(_SPREADSHEET_DAY, "", cell))


def find_time(cells: Cells, named: list[str], form: str | None, numbers: NumberReader) -> TimeColumns | None:  # noqa: PLR0911 (a return for each form)
    """Find the time among `cells`, or only its form if the user `named` its columns."""
    samples = {name: _sample(column) for name, column in cells.columns.items() if name in named or not named}
    if len(named) > 1:
        return _named_columns(cells, named, form, numbers)
    if form and "%" in form:
        fitting = (
            name
            for name in samples
            if stamps_from_pattern(pa.array(samples[name], "string"), form).readable.any()
        )
        if name := next(iter(named), None) or next(fitting, None):
            return TimeColumns((name,), form)
        raise DataError(
            f"No column of {numbers.file.name} fits time_format={form!r}. Check it, or set data.time."
        )

    dated = [name for name, sample in samples.items() if _are_written_dates(sample)]
    if dated and not form:
        dated = [name for name in dated if not _is_clock_column(name, samples[name])] or dated
        best = max(
            dated, key=lambda name: (_has_clock(samples[name]), len(set(samples[name])), names_time(name))
        )
        return _with_clock(TimeColumns((best,), DATES), cells, numbers, bool(named))
    by_word = {squeezed(name): name for name in samples}
    if not form and all(word in by_word for word in _CALENDAR[:3]):
        count = next((at for at, word in enumerate(_CALENDAR) if word not in by_word), len(_CALENDAR))
        return TimeColumns(tuple(by_word[word] for word in _CALENDAR[:count]), DATES)
    if (
        not form
        and "year" in by_word
        and (day := next(filter(None, map(by_word.get, _DAYS_OF_THE_YEAR)), None))
    ):
        return _with_clock(TimeColumns((by_word["year"], day), "%Y %j"), cells, numbers, only_next=True)
    for name in named or [*filter(names_time, samples), next(iter(cells.columns))]:
        if time := _counted_time(name, cells, form, numbers, bool(named)):
            return time
    if named:
        example = next(iter(samples[named[0]]), "")
        raise DataError(
            f"Column {named[0]!r} of {numbers.file.name} holds {shortened(example)}, which is no known form "
            "of date. Set data.time_format (such as '%d/%m/%Y %H:%M'), or name the date and the time of "
            "day together: data.time=[Date,Time]."
        )
    return None


def _named_columns(cells: Cells, named: list[str], form: str | None, numbers: NumberReader) -> TimeColumns:
    """The time from several columns that the user has named."""
    dates = _sample(cells.columns[named[0]])
    is_serial = _counted_form(dates) == "excel"
    date = TimeColumns((named[0],), "excel" if is_serial else DATES)
    if not form and (is_serial or _mostly(dates, is_date)) and _are_numbers(_sample(cells.columns[named[1]])):
        own = Cells({name: cells.columns[name] for name in named}, cells.lines)
        if clock := find_time_of_day(named[1], _codes(own.columns[named[0]]), own, numbers):
            return replace(date, time_of_day=clock)
    return TimeColumns(tuple(named), form or date.form)


def _counted_time(
    name: str, cells: Cells, form: str | None, numbers: NumberReader, is_named: bool
) -> TimeColumns | None:
    """The time, if the numbers in this column are one."""
    sample = _sample(cells.columns[name])
    remarks = numbers.file.remarks
    if not _are_numbers(sample):
        return None
    found = form or _counted_form(sample)
    values = _values(sample)
    time = TimeColumns((name,), found) if found else None
    is_whole_days = found == "excel" and not (values % 1).any()
    if time and (found == DATES or is_whole_days):
        time = _with_clock(time, cells, numbers, is_named)
    has_clock = time is not None and len(time.columns) > 1
    if not (is_named or form or names_time(name)):
        if not (_looks_like_time(sample, found) or (has_clock and (np.diff(values) >= 0).all())):
            return None
        remarks["time"] = f"{name!r} was taken as the time. If it is not, set data.time=false."
    if is_whole_days and not (form or has_clock or "date" in name.lower()):
        remarks["time"] = f"{name!r} was read as Excel dates. If it counts seconds, set data.time_format=s."
    return time or (TimeColumns((name,), _elapsed_unit(name, numbers)) if is_named else None)


def find_own_times(cells: Cells) -> dict[str, list[str]]:
    """The sensors under each time column, where a sheet gives every sensor its own: time, a, time, b."""
    names = list(cells.columns)
    stems = [re.sub(r"[_.]?\d+$", "", name) for name in names]
    step = next(
        (at for at in range(2, len(names)) if stems[at] == stems[0] and _holds_dates(cells, names[at])), 0
    )
    if not step or len(names) % step or not all(_holds_dates(cells, name) for name in names[::step]):
        return {}
    return {names[at]: names[at + 1 : at + step] for at in range(0, len(names), step)}


def _holds_dates(cells: Cells, name: str) -> bool:
    return _mostly(_sample(cells.columns[name]), _is_written_date)


def _sample(column: pa.Array) -> list[str]:
    text = as_text(column)
    return spread_sample(text.filter(pc.not_equal(text, "")), 12)


def _mostly(sample: list[str], test: Callable[[str], bool]) -> bool:
    return sum(map(test, sample)) > len(sample) / 2


def _is_written_date(cell: str) -> bool:
    return kind_of_cell(cell) is Kind.TIME and not is_clock(cell)


def _are_written_dates(sample: list[str]) -> bool:
    """A spreadsheet may have turned some into serial days."""
    return any(map(_is_written_date, sample)) and _mostly(
        sample, lambda cell: _is_written_date(cell) or bool(re.match(SERIAL_DAY, cell))
    )


def _are_numbers(sample: list[str]) -> bool:
    return _mostly(sample, lambda cell: kind_of_cell(cell) is Kind.NUMBER)


def _is_clock_column(name: str, sample: list[str]) -> bool:
    """10.20.30 may as well be a date, so it needs a name that says otherwise."""
    is_dotted = squeezed(name) in _CLOCK_NAMES and _mostly(
        sample, lambda cell: bool(re.fullmatch(_DOTTED_CLOCK, cell))
    )
    return is_dotted or _mostly(sample, _is_time_of_day)


def _has_clock(dates: list[str]) -> bool:
    clocks = (
        re.search(r"\d:\d|\d[T_]\d|\d\s+\d\d?[.h]\d\d|^\d{10}", re.sub(_MIDNIGHT, "", date)) for date in dates
    )
    return any(clocks)


def _with_clock(date: TimeColumns, cells: Cells, numbers: NumberReader, only_next: bool) -> TimeColumns:
    """Join bare dates with the time of day beside them, and with AM or PM beside that."""
    names = list(cells.columns)
    dates = _sample(cells.columns[date.names[-1]])
    if date.form == DATES and _has_clock(dates):
        return date
    at = names.index(date.names[-1])
    beside = names[at + 1 : at + 2] if only_next else names[at + 1 :] + names[:at][::-1]
    for clock in beside:
        if _is_clock_column(clock, _sample(cells.columns[clock])):
            if "%" in date.form:
                seconds = _sample(cells.columns[clock])[0].count(":") > 1
                return TimeColumns((*date.names, clock), f"{date.form} %H:%M{':%S' * seconds}")
            half = [
                name
                for name in names[names.index(clock) + 1 :][:1]
                if _mostly(_sample(cells.columns[name]), lambda cell: cell.lower() in ("am", "pm"))
            ]
            return replace(date, names=(*date.names, clock, *(half if date.form == DATES else ())))
    # Beside dates that do not repeat, a number called time or hour is a measurement.
    days = _codes(cells.columns[date.names[-1]])
    if 2 * np.count_nonzero(np.diff(days)) > len(days):
        return date
    found = (find_time_of_day(name, days, cells, numbers) for name in filter(names_time_of_day, beside))
    if (time_of_day := next(filter(None, found), None)) and time_of_day.form != "a share of a day":
        numbers.file.remarks["time"] = (
            f"{time_of_day.names[0]!r} was read as the time of day, in {time_of_day.form}. If it is not, "
            "name it in data.ignore."
        )
    return replace(date, time_of_day=time_of_day)


def _codes(column: pa.Array) -> np.ndarray:
    return as_text(column).dictionary_encode().indices.to_numpy()


def find_unread_time(cells: Cells, file: FileReport) -> str | None:
    """Find a column that looks like a time in a table without one, and say how to have it read."""
    for name, column in cells.columns.items():
        sample = _sample(column)
        is_count = _are_numbers(sample)
        if is_count and names_time(name) and len(sample) > 2 and (np.diff(_values(sample)) > 0).all():
            fix = f"Set data.time={name!r}, with its unit in data.time_format (such as s)"
        elif not is_count and len(set(sample)) > 1 and _mostly(sample, partial(_resembles_time, name)):
            fix = "Set data.time_format to their pattern (such as '%d/%m/%Y %H:%M')"
        else:
            continue
        file.remarks["unread time"] = (
            f"{name!r} looks like times, such as {shortened(sample[0])}, but was not read as the time, so "
            f"gaps cannot be seen and rows are taken as evenly spaced. {fix}, or data.time=false."
        )
        return name
    return None


def _resembles_time(name: str, cell: str) -> bool:
    if TIME_WORDS.intersection(words(name)) or names_time(name):
        return any(map(str.isdigit, cell))
    has_year = re.search(r"(?<!\d)(19|20)\d\d(?!\d)", cell) and len(re.findall(r"\d+", cell)) > 2
    return bool(has_year or re.search(r"\d[:h]\d\d", cell)) and sum(map(str.isdigit, cell)) > len(cell) / 3


def _values(sample: list[str]) -> np.ndarray:
    values = [to_number(cell.replace(",", "."), ".") for cell in sample]
    return np.array([value for value in values if value is not None and math.isfinite(value)])


def _counted_form(sample: list[str]) -> str | None:
    """The form of numbers that are dates, going by their size."""
    if _mostly(sample, lambda cell: cell.isdigit() and len(cell) in (8, 12, 14) and is_date(cell)):
        return DATES
    values = _values(sample)
    for form, (low, high) in (_EPOCHS | {"excel": _EXCEL_DAYS}).items():
        if len(values) and np.mean((values > low) & (values < high)) > 0.8:
            return form
    return None


def _looks_like_time(sample: list[str], form: str | None) -> bool:
    """Whether a first column that is not named as a time still is one: it keeps rising, and is no total."""
    values = _values(sample)
    if form is None or not (np.diff(values) > 0).all():
        return False
    return form != "excel" or bool(len(values) > 2 and values[0] > 32_000 and (values % 1 != 0).any())


def _elapsed_unit(name: str, numbers: NumberReader) -> str:
    spelled = words(name) + words(numbers.file.units.get(name, ""))
    unit = next((_UNIT_WORDS[word] for word in spelled if word in _UNIT_WORDS), None)
    if unit is None:
        numbers.file.remarks["time"] = (
            f"{name!r} was read as seconds since the start. "
            "Set data.time_format=ms, min, h or d for another unit."
        )
    return unit or "s"
