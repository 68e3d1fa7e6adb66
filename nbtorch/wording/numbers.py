"""Numbers and durations as a sentence gives them."""

import math
from collections.abc import Sequence

import numpy as np

from nbtorch.errors import counted
from nbtorch.results.sensor_facts import SensorFacts


def number(value: float, beside: float | None = None) -> str:
    """Three digits, or as many as show a difference of the size `beside`, and no exponent.

    >>> number(0.00012345), number(1013.2468, beside=0.52), number(3e-7, beside=4), number(123456)
    ('0.000123', '1013.25', '0', '123000')
    """
    if not math.isfinite(value) or abs(value) >= 1e12:
        return f"{value:.3g}"
    decimals = 2 - math.floor(math.log10(abs(value) or 1))
    if beside and math.isfinite(beside):
        needed = 1 - math.floor(math.log10(abs(beside)))
        decimals = min(max(decimals, needed), needed + 2, decimals + 5)
    return np.format_float_positional(round(value, decimals) + 0.0, trim="-")


def amount(sensor: SensorFacts, value: float, beside: float | None = None) -> str:
    """A `number` with the sensor's unit."""
    space = "" if sensor.unit in ("", "°") else " "
    return f"{number(value, beside)}{space}{sensor.unit}"


def reading(sensor: SensorFacts, value: float) -> str:
    """One of a sensor's readings, to about a hundredth of its range."""
    return amount(sensor, value, sensor.span(value) / 10)


def rounded(value: float, digits: int = 6) -> float:
    """A number for a table, without the digits that are rounding noise."""
    return float(f"{value:.{digits}g}")


def duration(rows: float, seconds: float | None) -> str:
    """A length in time if there is any, and otherwise in rows.

    >>> duration(72, 43_200), duration(100, 100), duration(2000, 1.2e6), duration(7, None)
    ('12 h', '100 s', '13.9 d', '7 rows')
    """
    if seconds is None or not seconds > 0:
        return counted(int(rows), "row")
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{round(seconds / length, 1):,g} {unit}"
    return f"{number(seconds)} s"


def joined(parts: Sequence[str]) -> str:
    """`a`, `a and b`, `a, b and c`."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def percent(count: float, total: float = 1) -> str:
    """A share, such as `12.5 %`."""
    return f"{number(100 * count / total)} %"
