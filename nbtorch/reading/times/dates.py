"""From cells to time stamps, keeping every reading of an ambiguous date until the whole column is known."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nbtorch.errors import ConfigError
from nbtorch.reading.values.spelling import as_text
from nbtorch.signals.vocabulary import SECONDS_IN

# Stamps are microseconds since 1970, as int64.
NO_TIME = np.iinfo(np.int64).min
SECOND = 1_000_000
DAY = 86_400 * SECOND
_FIRST_YEAR = 1700
_LAST_YEAR = 2250
_EXCEL_DAYS_TO_1970 = 25_569

# English, German, French, Spanish, Italian, Portuguese and Dutch, by how the name starts.
_MONTHS = [
    "jan|jän|ene|gen",
    "feb|fév|fev",
    "mar|mär|mrz|mrt|maa",
    "apr|avr|abr",
    "may|mai|mag|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aoû|aou|ago",
    "sep|set",
    "oct|okt|ott|out",
    "nov",
    "dec|dez|déc|dic",
]
_ZONE_HOURS = {
    **dict.fromkeys(["z", "utc", "gmt", "wet"], 0),
    "west": 1,
    "cet": 1,
    "mez": 1,
    "cest": 2,
    "mesz": 2,
    "eet": 2,
    "eest": 3,
    "jst": 9,
    "aest": 10,
    "aedt": 11,
    "edt": -4,
    "est": -5,
    "mdt": -6,
    "mst": -7,
    "pdt": -7,
    "pst": -8,
}
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-zäçéû]*"
_MARK = r"(?:\s+de\s+|[-/.,]\s*|\s+|[年月]\s*)"
_CLOCK = (
    r"(?P<hour>\d{1,2})(?:[:.h-](?P<minute>\d{1,2})(?:[:.-](?P<second>\d{1,2})(?:[.,:](?P<fraction>\d+))?)?)?"
    r"\s*(?:(?P<half>[ap])\.?\s?m\.?)?\s*(?P<zone>z|[a-z]{3,4})?"
    r"\s*(?:(?P<sign>[+-])(?P<zone_hours>\d{1,2}):?(?P<zone_minutes>\d\d)?)?"
)
# One pattern serves Python's engine, for single cells, and Arrow's, for columns.
_STAMP = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
    rf"(?P<first>\d{{1,4}}|{_MONTH})(?:st|nd|rd|th)?(?P<mark>{_MARK})"
    rf"(?P<middle>\d{{1,4}}|{_MONTH})(?:st|nd|rd|th)?"
    rf"(?:{_MARK}(?P<last>\d{{1,4}})日?(?:(?:t|_|:|,?\s+(?:at\s+|-\s+)?){_CLOCK})?)?$"
)
_RESPELLINGS = [
    (r"^\[(.*)\]$", r"\1"),
    (r"^(?:'|#|l?dt#)([^#]*)#?$", r"\1"),  # A spreadsheet's text mark, and the literals of Access and PLCs.
    (r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", ""),
    # The name of a zone adds nothing to an offset: +02:00 Berlin, Z[UTC], -0500 (EST).
    (
        r"(:\d\d(?:[.,]\d+)? ?(?:z|(?:gmt|utc)?[+-]\d\d:?\d\d))(?: ?[\[(][^\])]+[\])]| [a-z][\w/+. -]*)$",
        r"\1",
    ),
    (r"(:\d\d) \[?[a-z]+/[a-z_/-]+\]?$", r"\1"),
    (r"^(\d{1,2}:\d\d[\d:.]*(?: ?[ap]m)?),? (\d.{5,}\d)$", r"\2 \1"),
    (r"(\d)[時时](\d+)分(\d+)秒$", r"\1:\2:\3"),
    (r"(\d)[時时](\d+)分$", r"\1:\2"),
    # Spaces or underscores throughout. Only two digits each make a clock, as a row of numbers may not.
    (r"^(\d\d[ _]\d\d[ _]\d{4}|\d{4}[ _]\d\d[ _]\d\d)[ _](\d\d)[ _.](\d\d)[ _.](\d\d)$", r"\1 \2:\3:\4"),
    (r"^(\d\d[ _]\d\d[ _]\d{4}|\d{4}[ _]\d\d[ _]\d\d)[ _](\d\d)[ _](\d\d)$", r"\1 \2:\3"),
    (r"^(\d{1,2})[ _](\d{1,2})[ _](\d{4}|\d\d)[ _](\d{1,2}:)", r"\1/\2/\3 \4"),
    (
        r"^(\d{4})(?:[ _:-]|\. )(\d{1,2})(?:[ _:-]|\. )(\d{1,2})\.?[ _-](\d{1,2}(?::|[.-]\d\d[.-]))",
        r"\1-\2-\3 \4",
    ),
    (r"^([0-3]\d)([0-3]\d)((?:19|20)\d\d)[ _t](\d\d):?(\d\d):?(\d\d)$", r"\1/\2/\3 \4:\5:\6"),
    (r"^([0-3]\d)([0-3]\d)((?:19|20)\d\d)[ _t](\d\d):?(\d\d)$", r"\1/\2/\3 \4:\5"),
    (r"^([0-3]\d) ([0-3]\d) ((?:19|20)\d\d)$", r"\1/\2/\3"),
    (r"^((?:19|20)\d\d)(\d\d)(\d\d)[t_ -]?(\d\d)(\d\d)(\d\d)", r"\1-\2-\3 \4:\5:\6"),
    (r"^((?:19|20)\d\d)(\d\d)(\d\d)[t_ -]?(\d\d)(\d\d)", r"\1-\2-\3 \4:\5"),
    (r"^((?:19|20)\d\d)(\d\d)(\d\d)($|[t ])", r"\1-\2-\3\4"),
    (r"^(\d{1,2})([a-z]{3})(\d{2,4})", r"\1-\2-\3"),
    (r"^([a-z]{3}) +(\d+) (\d+:[\d:]+(?: [a-z]{3,4})?) (\d{4})$", r"\1 \2 \4 \3"),
]
_NUMERIC_MARKS = [("-", "-"), ("/", "/"), (".", "."), ("年", "月")]
_LONGEST_STAMP = 80
SERIAL_DAY = r"^[3-5]\d{4}(?:[.,]\d+)?$"  # From 1982 to 2064.
_FEWEST_SERIAL_DAYS = 5  # Fewer are damaged lines.


def is_date(cell: str) -> bool:
    """Whether a cell is shaped like a date, with or without a time of day."""
    if len(cell) > _LONGEST_STAMP or not any(map(str.isdigit, cell)):
        return False
    text = " ".join(cell.lower().split())
    for pattern, replacement in _RESPELLINGS:
        text = re.sub(pattern, replacement, text)
    match = re.match(_STAMP, text)
    if match is None:
        return False
    first = match["first"]
    middle = match["middle"]
    last = match["last"]
    if last is None:
        lengths = [len(part) if part.isdigit() else 0 for part in (first, middle)]
        return 4 in lengths and (0 in lengths or (2 in lengths and match["mark"] in "-/"))
    if first.isdigit() and middle.isdigit():  # Numbers in a row, such as 1.5 20, must not pass for a date.
        mark = match["mark"].strip()
        second_mark = text[match.end("middle") : match.start("last")].strip()
        if len(first) == 3 or len(middle) > 2 or (mark, second_mark) not in _NUMERIC_MARKS:
            return False
    return len(last) in (2, 4) or (first.isdigit() and len(first) == 4)


def is_clock(cell: str) -> bool:
    """Whether a cell is a time of day."""
    return ":" in cell[:3] and len(cell) <= _LONGEST_STAMP and re.fullmatch(_CLOCK, cell.lower()) is not None


@dataclass
class Stamps:
    """A stretch of a time column under each order of its parts, `NO_TIME` where that order gives no date.

    Attributes:
        year_first: The reading of dates such as 24-03-15 as year, month, day.
        zoned: Whether each stamp carried an offset, in which case it is now UTC.
        dotted: Whether dates were written with points, which nobody does month first.
    """

    day_first: np.ndarray
    month_first: np.ndarray
    year_first: np.ndarray
    zoned: np.ndarray
    dotted: bool = False

    @classmethod
    def certain(cls, stamps: np.ndarray, zoned: bool) -> "Stamps":
        """Stamps that can be read in one way only."""
        return cls(stamps, stamps, stamps, np.full(len(stamps), zoned))

    @classmethod
    def join(cls, parts: Sequence["Stamps"]) -> "Stamps":
        """One stretch from many."""
        zoned = np.concatenate([part.zoned for part in parts])
        day_first = month_first = year_first = np.concatenate([part.day_first for part in parts])
        if not all(part.is_certain for part in parts):
            month_first = np.concatenate([part.month_first for part in parts])
            year_first = np.concatenate([part.year_first for part in parts])
        dotted = all(part.dotted or part.is_certain for part in parts)
        return cls(day_first, month_first, year_first, zoned, dotted)

    @property
    def is_certain(self) -> bool:
        """Whether there is only one reading."""
        return self.day_first is self.month_first is self.year_first

    @property
    def readable(self) -> np.ndarray:
        """Where some order gives a date."""
        return (self.day_first != NO_TIME) | (self.month_first != NO_TIME) | (self.year_first != NO_TIME)

    def later_by(self, offsets: np.ndarray) -> "Stamps":
        """Each stamp with its offset in seconds added. Where that is NaN, there is no time."""
        micros = np.round(np.nan_to_num(offsets) * SECOND).astype(np.int64)

        def moved(stamps: np.ndarray) -> np.ndarray:
            return np.where((stamps == NO_TIME) | np.isnan(offsets), NO_TIME, stamps + micros)

        if self.is_certain:
            stamps = moved(self.day_first)
            return Stamps(stamps, stamps, stamps, self.zoned)
        readings = moved(self.day_first), moved(self.month_first), moved(self.year_first)
        return Stamps(*readings, self.zoned, self.dotted)

    def take(self, rows: np.ndarray) -> "Stamps":
        """The stamps at the given positions."""
        if self.is_certain:
            stamps = self.day_first[rows]
            return Stamps(stamps, stamps, stamps, self.zoned[rows])
        readings = self.day_first[rows], self.month_first[rows], self.year_first[rows]
        return Stamps(*readings, self.zoned[rows], self.dotted)


def stamps_from_dates(column: pa.Array) -> Stamps:
    """Read typed dates, or text in any usual form."""
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        zone = getattr(column.type, "tz", None)
        return Stamps.certain(_integers(column.cast(pa.timestamp("us", zone), safe=False)), zone is not None)
    text = as_text(column)
    for zone in (None, "UTC"):
        try:
            text[:1].cast(pa.timestamp("us", zone))  # A cast that fails on every row is slow.
            return Stamps.certain(_integers(text.cast(pa.timestamp("us", zone))), zone is not None)
        except pa.ArrowInvalid:
            continue
    return _with_serial_days(_stamps_from_parts(text), text)


def _with_serial_days(stamps: Stamps, text: pa.Array) -> Stamps:
    """A spreadsheet that understood only some dates may have saved those as serial days."""
    unread = np.flatnonzero(~stamps.readable)
    if len(unread) < _FEWEST_SERIAL_DAYS:
        return stamps
    cells = text.take(unread)
    if not pc.all(pc.match_substring_regex(cells, f"{SERIAL_DAY}|^$")).as_py():
        return stamps
    days = pd.to_numeric(pc.replace_substring(cells, ",", ".").to_pandas()).to_numpy(dtype=float)
    for reading in (stamps.day_first, stamps.month_first, stamps.year_first):
        reading[unread] = stamps_from_counts(days, "excel").day_first
    return stamps


def stamps_from_pattern(column: pa.Array, pattern: str) -> Stamps:
    """Read text that follows a `strftime` pattern."""
    zoned = "%z" in pattern.lower()
    try:
        times = pd.to_datetime(as_text(column).to_pandas(), format=pattern, errors="coerce", utc=zoned)
    except (ValueError, re.error) as error:
        raise ConfigError(f"time_format cannot be {pattern!r}: {error}.") from None
    return Stamps.certain(_integers(pa.array(times).cast(pa.timestamp("us", "UTC"), safe=False)), zoned)


def stamps_from_counts(counts: np.ndarray, unit: str) -> Stamps:
    """Read Excel's days since 1900, or seconds or another unit since 1970 or since any start."""
    with np.errstate(over="ignore", invalid="ignore"):
        if unit == "excel":
            seconds = (counts - _EXCEL_DAYS_TO_1970) * SECONDS_IN["d"]
            # Serial days are stored to a few decimals, which blurs them by a part of a second.
            steps = np.abs(np.diff(seconds))
            micros = np.round(seconds, 3 if ((steps > 0) & (steps < 0.8)).any() else 0) * SECOND
        else:
            scale = SECONDS_IN[unit] * SECOND
            whole = np.floor(counts)
            micros = np.round(whole * scale) + np.round((counts - whole) * scale)
        valid = np.abs(micros) < (_LAST_YEAR - 1970) * 365 * DAY
    return Stamps.certain(np.where(valid, np.where(valid, micros, 0).astype(np.int64), NO_TIME), False)


def _integers(stamps: pa.Array) -> np.ndarray:
    values = stamps.cast(pa.int64()).fill_null(NO_TIME).to_numpy()
    first = np.datetime64(str(_FIRST_YEAR), "us").astype(np.int64)
    last = np.datetime64(str(_LAST_YEAR), "us").astype(np.int64)
    return np.where((values >= first) & (values < last), values, NO_TIME)


def _stamps_from_parts(text: pa.Array) -> Stamps:
    text = pc.replace_substring_regex(pc.utf8_lower(text), "[\u00a0\u202f]", " ")
    found = pc.extract_regex(text, _STAMP)
    if found.null_count:
        for pattern, replacement in _RESPELLINGS:
            text = pc.replace_substring_regex(text, pattern, replacement)
        found = pc.extract_regex(text, _STAMP)
    parts = {
        field.name: part.fill_null("").dictionary_encode()
        for field, part in zip(found.type, found.flatten(), strict=True)
    }

    def each(name: str, convert: Callable[[str], int] = lambda part: int(part or 0)) -> np.ndarray:
        """Convert one part of every stamp, each distinct spelling once."""
        distinct = np.array([convert(part) for part in parts[name].dictionary.to_pylist()], dtype=np.int64)
        return distinct[parts[name].indices.to_numpy()]

    hour = each("hour")
    minute = each("minute")
    second = each("second")
    half = each("half", " ap".find)
    valid = (hour <= np.where(half > 0, 12, 24)) & (minute < 60) & (second <= 60)
    hour = np.where(half > 0, hour % 12 + 12 * (half - 1), hour)
    sign = each("sign", lambda part: int(f"{part}1") if part else 0)
    offset = 60 * (each("zone", lambda zone: _ZONE_HOURS.get(zone, 0)) + sign * each("zone_hours"))
    offset += sign * each("zone_minutes")
    clock = (3600 * hour + 60 * (minute - offset) + second) * SECOND
    clock += each("fraction", lambda part: int(part[:6].ljust(6, "0")))
    zoned = (sign != 0) | (each("zone", _ZONE_HOURS.__contains__) == 1)

    first = each("first", _day_or_month)
    middle = each("middle", _day_or_month)
    last = each("last", _day_or_month)
    first_digits = each("first", _digits)
    middle_digits = each("middle", _digits)
    last_digits = each("last", _digits)
    year = np.where(last_digits == 2, _full_year(last), last)
    day_first = _days(year, middle, first)
    month_first = _days(year, first, middle)
    year_first = np.where(
        (first_digits == 2) & (last_digits == 2), _days(_full_year(first), middle, last), NO_TIME
    )
    day_first = np.where(first_digits == 0, month_first, day_first)  # The month is named.
    month_first = np.where(middle_digits == 0, day_first, month_first)
    leading_year = _days(first, middle, np.where(last_digits == 0, 1, last))
    plain = np.where(first_digits == 4, leading_year, _days(middle, first, np.ones_like(first)))
    is_plain = (first_digits == 4) | (last_digits == 0)
    readings = [np.where(is_plain, plain, days) for days in (day_first, month_first, year_first)]
    readings = [np.where(valid & (days != NO_TIME), days * DAY + clock, NO_TIME) for days in readings]
    if is_plain.all():
        return Stamps(readings[0], readings[0], readings[0], zoned)
    dotted = bool(each("mark", lambda mark: mark.startswith("."))[~is_plain].all())
    return Stamps(readings[0], readings[1], readings[2], zoned, dotted)


def _day_or_month(part: str) -> int:
    if part.isdigit():
        return int(part)
    return next((month for month, starts in enumerate(_MONTHS, 1) if re.match(starts, part)), 0)


def _digits(part: str) -> int:
    return len(part) if part.isdigit() else 0


def _full_year(year: np.ndarray) -> np.ndarray:
    return year + np.where(year < 69, 2000, 1900)


def _days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Days since 1970, or `NO_TIME` where the calendar has no such date."""
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    valid = (year >= _FIRST_YEAR) & (year < _LAST_YEAR) & (month >= 1) & (month <= 12)
    return np.where(valid & (days.astype("datetime64[M]") == months), days.astype(np.int64), NO_TIME)
