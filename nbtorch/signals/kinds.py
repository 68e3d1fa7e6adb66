"""Guess what kind of signal a column is, from its name, its unit and how it moves."""

import math
import re
from dataclasses import replace
from typing import Protocol

from nbtorch.signals.sheet import Tag
from nbtorch.signals.vocabulary import LABEL_WORDS, words

_ANGLE = re.compile(r"angle|direction|azimuth|heading|yaw|richtung|winkel|^(dir|wd|wdir|winddir|deg)$")
_COUNTER = re.compile(
    r"total|count|cumul|accum|energ|odomet|meter$|z(ä|ae)hler|stunden|runtime|uptime"
    r"|^([kmg]?wh|kvarh|[kmg]j|m3|m³|hours|hrs|cycles|starts|pulses|sum|fqi?\d*)$"
)
_MEASURED = re.compile(
    r"press|druck|temp|level|niveau|speed|current|voltage|vibrat|humid|weight|wear|strain|flow|power"
    r"|^([hkm]?pa|m?bar|psi|rpm|amps?|rate|[pt]|[ptl][ti]c?\d*)$"
)
_MODE = re.compile(r"^(mode|modus|recipe|rezept|grade|product|produkt|program|phase|step|state|regime)$")
_NO_MODE = re.compile(r"operator|user|comment|note|remark|shift|day|month|batch|lot|run|asset|machine|^id$")
_HEALTHY = frozenset(["normal", "healthy", "ok", "good"])
_FAULTY = frozenset(["fault", "faulty", "anomaly", "abnormal", "attack"])

_RISES_OF_A_NAMED_COUNTER = 20
_RISES_OF_ANY_COUNTER = 100  # A measurement hardly rises so often without falling once.
_RISES_PER_STEP_BACK = 100  # A meter is corrected or replaced now and then.
_RADIANS_COVERED = 6.1  # Most of a turn of 6.28. An angle in degrees hardly stays just within that.
_MOST_GUESSED_MODES = 12
_ROWS_OF_A_MODE = 10  # On average. What changes more often is a note or a tag.


class Movement(Protocol):
    """What the reader has counted of a column's numbers. Its `Tally` describes the fields."""

    low: float
    high: float
    whole: bool
    rises: int
    falls: int
    resets: int
    wraps: int
    leaps: int


def says_measurement(name: str, unit: str | None = None) -> bool:
    """Whether a name or a unit is that of a measured quantity, which no guess may take for anything else."""
    return _says(_MEASURED, name, unit) or (unit or "").startswith(("°C", "°F"))


def with_guessed_kind(name: str, tag: Tag, tally: Movement) -> Tag:
    """The row of a column of numbers, as an `angle`, a `counter` or a `measurement`."""
    if not _is_angle(name, tag.unit, tally):
        return replace(tag, kind="counter" if _is_counter(name, tag.unit, tally) else "measurement")
    is_radians = any(
        start <= tally.low + 0.01 and tally.high - 0.01 <= start + 2 * math.pi for start in (0, -math.pi)
    )
    is_radians = is_radians and tally.high - tally.low > _RADIANS_COVERED and not tally.whole
    return replace(tag, kind="angle", unit=tag.unit or ("rad" if is_radians else None))


def _is_angle(name: str, unit: str | None, tally: Movement) -> bool:
    if not -180 <= tally.low <= tally.high <= 360:
        return False
    if _says(_ANGLE, name, unit) or unit in ("°", "º"):
        return not _says(_COUNTER, name, unit) and "speed" not in words(name)
    # Only an angle leaps from one end of this range to the other, and hardly ever by less.
    wraps = tally.wraps >= 3 and tally.wraps > 2 * tally.leaps and tally.high - tally.low > 350
    return wraps and tally.falls > tally.resets and not says_measurement(name, unit)


def _is_counter(name: str, unit: str | None, tally: Movement) -> bool:
    steps_back = tally.falls - tally.resets
    if tally.low < 0 or tally.rises < _RISES_OF_A_NAMED_COUNTER * max(tally.resets, 1):
        return False
    if _says(_COUNTER, name, unit):
        return tally.rises >= _RISES_PER_STEP_BACK * steps_back
    is_measured = says_measurement(name, unit) or "position" in words(name)
    return not steps_back and tally.rises >= _RISES_OF_ANY_COUNTER and not is_measured


def names_mode(name: str) -> bool:
    """Whether a name is one such as `recipe` or `operating mode`."""
    return _says(_MODE, name)


def looks_like_mode(name: str, modes: list[str], rows: int, changes: int) -> bool:
    """Whether a column of text names operating modes: a few, which last, and which recur or are called so."""
    texts = {mode.lower() for mode in modes}
    if not 2 <= len(modes) <= _MOST_GUESSED_MODES or LABEL_WORDS.intersection(words(name)) or texts & _FAULTY:
        return False
    if texts & _HEALTHY and (not names_mode(name) or "state" in words(name)):  # The others may be faults.
        return False
    recurs = changes >= 2 * len(modes) and not _says(_NO_MODE, name)
    return rows >= _ROWS_OF_A_MODE * (changes + 1) and (recurs or names_mode(name))


def _says(pattern: re.Pattern[str], name: str, unit: str | None = None) -> bool:
    # `words` parts kWh at its capital, so the name is also split at its marks alone.
    return any(map(pattern.search, [*words(name), *re.split(r"[\W_]+", name.lower()), (unit or "").lower()]))
