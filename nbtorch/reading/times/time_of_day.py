"""A time of day that is written as a number, in a column beside the date."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from nbtorch.reading.read_report import Cells
from nbtorch.reading.values.numbers import NumberReader
from nbtorch.reading.values.spelling import as_text, spread_sample
from nbtorch.signals.vocabulary import names_time, squeezed

_DAY = 86_400
_MOSTLY = 0.9
_HOURS = re.compile(r"hour|hr|hh|stunde|hour(ending|ofday)")
_FINER = ((re.compile(r"min(ute)?s?|mm"), 60), (re.compile(r"sec(ond)?s?|ss|sekunde"), 1))
_OTHER_NAMES = ("hhmm", "hhmmss", "hourminute", "timeofday")


def _digits(values: np.ndarray, units: tuple[int, ...]) -> np.ndarray:
    """The seconds of numbers such as 1430, whose pairs of digits count `units` from the right."""
    pairs = [values // 100**place % 100 for place in range(len(units) - 1)]
    seconds = sum(pair * unit for pair, unit in zip(pairs, units, strict=False))
    seconds = seconds + values // 100 ** len(pairs) * units[-1]
    return np.where((values % 1 == 0) & (np.max(pairs, axis=0) < 60), seconds, np.nan)


# In order of preference, where two fit alike.
_FORMS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "a share of a day": lambda values: np.where(values < 1, _to_the_second(values * _DAY), np.nan),
    "hours": lambda values: _to_the_second(values * 3600),
    "HHMM": lambda values: _digits(values, (60, 3600)),
    "HHMMSS": lambda values: _digits(values, (1, 60, 3600)),
    "minutes": lambda values: values * 60,
    "seconds": lambda values: values,
}


def _to_the_second(seconds: np.ndarray) -> np.ndarray:
    """A few decimals of a day blur a time, so only rows under a second apart keep their milliseconds."""
    steps = np.abs(np.diff(seconds))
    return np.round(seconds, 3 if ((steps > 0) & (steps < 0.8)).any() else 0)


@dataclass(frozen=True)
class TimeOfDay:
    """Where the time of day is, and in which form. Hours may be followed by minutes and seconds."""

    names: tuple[str, ...]
    form: str

    def seconds(self, cells: Cells, numbers: NumberReader) -> np.ndarray:
        """Since midnight, for each row; NaN where a cell is no time of day."""
        first, *finer = (numbers.read(name, cells.columns[name], cells.lines).values for name in self.names)
        seconds = _FORMS[self.form](first)
        for values, (_, unit) in zip(finer, _FINER, strict=False):
            seconds = seconds + values * unit
        return np.where((seconds >= 0) & (seconds <= _DAY), seconds, np.nan)


def names_time_of_day(name: str) -> bool:
    """Whether a column of numbers with this name may be the time of day."""
    return names_time(name) or bool(_HOURS.fullmatch(squeezed(name))) or squeezed(name) in _OTHER_NAMES


def find_time_of_day(name: str, days: np.ndarray, cells: Cells, numbers: NumberReader) -> TimeOfDay | None:  # noqa: PLR0911 (a return for each form)
    """The form of the column `name`; None if it is no time of day, or nothing tells which form it has.

    Args:
        days: A code for the date of each row.
    """
    values = numbers.read(name, cells.columns[name], cells.lines).values
    if (is_written := np.isfinite(values)).mean() < _MOSTLY:
        return None
    each = {own: own.seconds(cells, numbers)[is_written] for own in _candidates(name, list(cells.columns))}
    fitting = {own: seconds for own, seconds in each.items() if np.isfinite(seconds).all()}
    if not fitting:
        return None
    first = next(iter(fitting))
    is_same_day = np.diff(days[is_written]) == 0
    steps = {own: np.diff(seconds)[is_same_day] for own, seconds in fitting.items()}
    if is_same_day.any() and max((steps[first] >= 0).mean(), (steps[first] <= 0).mean()) < _MOSTLY:
        return None  # A clock runs one way.
    said = {squeezed(name).upper(), _padded_form(spread_sample(as_text(cells.columns[name])))}
    if stated := [own for own in fitting if own.form in said]:
        return stated[0]
    if len(fitting) == 1 or first.form == "a share of a day" or _HOURS.fullmatch(squeezed(name)):
        return first
    if not is_same_day.all():  # Rows that run past midnight reach the end of the day in the right form alone.
        return max(fitting, key=lambda own: fitting[own].max())
    # From 0959 to 1000 is one step only if the digits are a clock's.
    sizes = {own: len(np.unique(own_steps)) for own, own_steps in steps.items()}
    evenest = min(sizes, key=lambda own: sizes[own])
    return evenest if evenest.form.startswith("HHMM") and sizes[evenest] < max(sizes.values()) else None


def _candidates(name: str, names: list[str]) -> list[TimeOfDay]:
    if not _HOURS.fullmatch(squeezed(name)):
        return [TimeOfDay((name,), form) for form in _FORMS]
    following = zip(names[names.index(name) + 1 :], _FINER, strict=False)
    finer = takewhile(lambda pair: pair[1][0].fullmatch(squeezed(pair[0])), following)
    return [TimeOfDay((name, *(later for later, _ in finer)), "hours"), TimeOfDay((name,), "HHMM")]


def _padded_form(sample: list[str]) -> str | None:
    is_padded = any(re.match(r"0\d", cell) for cell in sample)
    return {4: "HHMM", 6: "HHMMSS"}.get(len(sample[0])) if is_padded else None
