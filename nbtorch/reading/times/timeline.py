"""From the stamps of a whole table to one time line: the order of day and month, and time zones."""

from collections.abc import Callable
from datetime import UTC, tzinfo

import numpy as np
import pandas as pd

from nbtorch.errors import DataError
from nbtorch.reading.read_report import AmbiguityError
from nbtorch.reading.times.dates import DAY, NO_TIME, Stamps

Where = Callable[[int], str]  # Names the line and the file of a row.
_SET_ORDER = "Set data.dayfirst=true or data.dayfirst=false."
_CLEARLY = 10
_FIRST = {True: "day", False: "month"}  # What comes first, by `dayfirst`.


def is_day_first(
    stamps: Stamps, given: bool | None, where: Where, remarks: dict[str, str], usual: bool | None = None
) -> bool | None:
    """Settle the order of day and month from a whole column, or else as `usual`; None if both agree."""
    if stamps.is_certain:
        return None
    by_day = stamps.day_first != NO_TIME
    by_month = stamps.month_first != NO_TIME
    only = {True: by_day & ~by_month, False: by_month & ~by_day}
    if given is not None:
        if only[not given].any():
            raise DataError(
                f"The date on {where(int(only[not given].argmax()))} cannot have its {_FIRST[given]} first. "
                "Fix it, or change data.dayfirst."
            )
        return given
    if only[True].any() and only[False].any():
        raise DataError(
            f"The date on {where(int(only[True].argmax()))} has its day first and that on "
            f"{where(int(only[False].argmax()))} its month. Export the dates again in one form."
        )
    if usual is None:
        _check_year_is_last(stamps, where, remarks)
    if only[True].any() or only[False].any():
        return bool(only[True].any())
    return _likelier_order(stamps, where, remarks, usual)


def _likelier_order(stamps: Stamps, where: Where, remarks: dict[str, str], usual: bool | None) -> bool | None:
    """Whether the day comes first, among dates that can all be read either way."""
    differs = stamps.day_first != stamps.month_first
    if not differs.any():
        return None
    if stamps.dotted:
        return True
    # No day exceeds 12, yet a record that runs past midnight leaps by a month under the wrong order.
    leap = {True: _largest_leap(stamps.day_first), False: _largest_leap(stamps.month_first)}
    for day_first in (True, False):
        if _CLEARLY * leap[day_first] < leap[not day_first] and day_first != usual:
            remarks["dayfirst"] = (
                f"No day exceeds 12, so dates were read {_FIRST[day_first]} first, "
                f"which leaves no long gaps. {_SET_ORDER}"
            )
            return day_first
    if usual is not None:
        return usual
    row = int(differs.argmax())
    raise AmbiguityError(
        f"The date on {where(row)} may be {_date(stamps.day_first[row])} or "
        f"{_date(stamps.month_first[row])}, and no other date settles it. {_SET_ORDER}"
    )


def swapped_back(stamps: Stamps, times: np.ndarray, where: Where, remarks: dict[str, str]) -> np.ndarray:
    """Undo what a spreadsheet does to dates of the other order: it swaps those it can, and leaves the rest.

    The sign is a column in which every day above 12 is text of one order and every other date is typed.
    """
    typed = (stamps.day_first == stamps.month_first) & (times != NO_TIME)
    left = (stamps.day_first == NO_TIME) != (stamps.month_first == NO_TIME)
    if not (typed.any() and left.any() and (typed | left)[times != NO_TIME].all()):
        return times
    dates = as_index(times[typed], None)
    if dates.day.max() > 12:
        return times
    swapped = times.copy()
    swapped[typed] = _swapped_days(dates) + times[typed] % DAY
    travel = [np.abs(np.diff(reading[times != NO_TIME] / DAY)).sum() for reading in (swapped, times)]
    if travel[0] >= travel[1]:
        return times
    row = int((swapped != times).argmax())
    remarks["swapped"] = (
        f"A spreadsheet has swapped day and month in {int((swapped != times).sum()):,} dates, and they were "
        f"swapped back: {_date(times[row])} on {where(row)} was read as {_date(swapped[row])}. "
        "Check them, or read the original export."
    )
    return swapped


def remark_on_swapped_days(times: np.ndarray, remarks: dict[str, str]) -> None:
    """A spreadsheet that could swap every date leaves no text behind, only single days a month apart."""
    days = pd.unique(times[times != NO_TIME] // DAY)
    if not 3 <= len(days) <= min(12, len(times) / 3):
        return
    dates = as_index(np.sort(days) * DAY, None)
    if (
        (np.diff(dates.asi8) > DAY).all()
        and dates.day.max() <= 12
        and (np.diff(_swapped_days(dates)) == DAY).all()
    ):
        remarks["swapped"] = (
            f"The rows fall on single days a month apart, from {_date(dates.asi8[0])}. With day and month "
            "swapped they would be consecutive, so a spreadsheet may have swapped them. If so, read the "
            "original export."
        )


def _swapped_days(dates: pd.DatetimeIndex) -> np.ndarray:
    days = pd.to_datetime({"year": dates.year, "month": dates.day, "day": dates.month})
    return days.to_numpy("datetime64[us]").view(np.int64)


def _check_year_is_last(stamps: Stamps, where: Where, remarks: dict[str, str]) -> None:
    """Question dates such as 24-03-15 if they lie closer together with the year first."""
    possible = stamps.year_first != NO_TIME
    if not possible[stamps.readable].all() or np.array_equal(stamps.year_first, stamps.day_first):
        return
    others = [reading[possible] for reading in (stamps.day_first, stamps.month_first)]
    spans = [
        np.ptp(reading) for reading in others if (reading != NO_TIME).mean() > 0.9 and reading.min() > NO_TIME
    ]
    span = np.ptp(stamps.year_first[possible])
    ambiguity = f"The two-digit year of the date on {where(int(possible.argmax()))} may come first or last"
    fix = "Set data.time_format (such as '%y-%m-%d %H:%M') or data.dayfirst."
    if not spans or 2 * span < min(spans):
        raise AmbiguityError(f"{ambiguity}. {fix}")
    if span < DAY and not stamps.dotted:
        remarks["year"] = f"{ambiguity}; it was taken to come last. {fix}"


def _largest_leap(stamps: np.ndarray) -> float:
    """The longest step, in typical steps."""
    steps = np.diff(np.unique(stamps[stamps != NO_TIME]))
    return float(steps.max() / np.median(steps)) if len(steps) else 1.0


def _date(stamp: int) -> str:
    date = pd.Timestamp(stamp, unit="us")
    return f"{date.day} {date.month_name()} {date.year}"


def zone_of(zoned: np.ndarray, given: tzinfo | None, where: Where) -> tzinfo | None:
    """The zone of the index: the one given, else UTC for stamps with offsets, else none."""
    if given is not None or not zoned.any():
        return given
    if not zoned.all():
        raise AmbiguityError(
            f"The time on {where(int(zoned.argmax()))} has a UTC offset and that on "
            f"{where(int(zoned.argmin()))} has none. Set data.timezone to the zone of the latter."
        )
    return UTC


def utc_readings(local: np.ndarray, zone: tzinfo, where: Where) -> tuple[np.ndarray, np.ndarray]:
    """The earlier and the later instant that local stamps can mean. They differ when clocks go back."""
    index = pd.DatetimeIndex(local.view("datetime64[us]"))
    summer = index.tz_localize(zone, ambiguous=np.full(len(index), True), nonexistent="NaT")
    winter = index.tz_localize(zone, ambiguous=np.full(len(index), False), nonexistent="NaT")
    if (skipped := summer.isna() & index.notna()).any():
        row = int(skipped.argmax())
        raise DataError(
            f"{index[row]} on {where(row)} never occurred in {zone}, as the clocks went forward. "
            "If the logger ignores clock changes, give data.timezone as an offset, such as UTC+01:00."
        )
    return np.minimum(summer.asi8, winter.asi8), np.maximum(summer.asi8, winter.asi8)


def local_to_utc(local: np.ndarray, zone: tzinfo, series: np.ndarray, where: Where) -> np.ndarray:
    """Place local stamps on UTC, telling the two passes of a repeated hour by their order in the file.

    Args:
        local: Stamps in the order of the file.
        zone: Their time zone.
        series: A code shared by rows that belong to one run and one set of sensors.
        where: Names a row in a message.
    """
    earlier, later = utc_readings(local, zone, where)
    twice = np.flatnonzero(earlier != later)
    steps = np.diff(local[local != NO_TIME])
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        twice = twice[::-1]
    for positions in pd.Series(twice).groupby([series[twice], local[twice] // DAY]).indices.values():
        rows = twice[positions]
        steps = np.diff(local[rows])
        turns = np.flatnonzero(steps < 0)
        if len(turns) == 1 or (len(rows) == 2 and steps[0] == 0):
            second_pass = rows[(turns[0] if len(turns) else 0) + 1 :]
        else:  # Sorted or shuffled: all that is left to go by is which of two like stamps comes second.
            second_pass = rows[pd.Index(local[rows]).duplicated()]
        earlier[second_pass] = later[second_pass]
    return earlier


def as_index(stamps: np.ndarray, zone: tzinfo | None, name: str | None = None) -> pd.DatetimeIndex:
    """Stamps as pandas holds them."""
    index = pd.DatetimeIndex(stamps.view("datetime64[us]"), name=name)
    return index if zone is None else index.tz_localize(UTC).tz_convert(zone)
