"""Units: where a file writes them, and how those that differ by a prefix convert."""

import re
from collections.abc import Iterable

from nbtorch.signals.vocabulary import UNIT

_PREFIXES = {"n": -9, "µ": -6, "μ": -6, "u": -6, "m": -3, "c": -2, "": 0, "h": 2, "k": 3, "K": 3}
_PREFIXES |= {"M": 6, "G": 9, "T": 12}
_PREFIXED = re.compile(
    rf"([{''.join(_PREFIXES)}]?)((?:Wh|W|VAr|VA|V|var|A|Pa|bar|Hz|Nm|N|J|g|m|[lL]|s|S|Ω|B|rpm|BTU)(?:/\w+)?)"
)
_SECONDS = {
    "sec": 1,
    "min": 60,
    "mins": 60,
    "h": 3600,
    "hour": 3600,
    "hours": 3600,
    "day": 86400,
    "days": 86400,
}
_MULTIPLES = {
    **{unit: ("s", size) for unit, size in _SECONDS.items()},
    **{f"{prefix}iB": ("B", 1024**power) for power, prefix in enumerate("KMGT", 1)},
    "t": ("g", 1e6),
    "t/h": ("g/h", 1e6),
}
_SAME_AS = {"bar": ("Pa", 1e5), "l": ("L", 1)}


def _parts(unit: str) -> tuple[str, float]:
    """The unit without its prefix, and how many of those it is."""
    if unit in _MULTIPLES:
        return _MULTIPLES[unit]
    match = _PREFIXED.fullmatch(unit)
    return (match[2], 10.0 ** _PREFIXES[match[1]]) if match else (unit, 1.0)


def factor(unit: str, into: str) -> float | None:
    """What turns a number in `unit` into one in `into`; None if they measure different things."""
    (base, size) = _parts(unit)
    (other_base, other_size) = _parts(into)
    (base, scale) = _SAME_AS.get(base, (base, 1))
    (other_base, other_scale) = _SAME_AS.get(other_base, (other_base, 1))
    return size * scale / (other_size * other_scale) if base == other_base else None


def common_unit(commonest: str, written: Iterable[str]) -> str:
    """The one unit for a column that mixes prefixes: that without a prefix, or else the smallest."""
    alike = [unit for unit in written if factor(unit, commonest)]
    return min(
        sorted(alike), key=lambda unit: (_parts(unit)[1] != 1, factor(unit, commonest)), default=commonest
    )


def unit_in_name(name: str) -> str | None:
    """The unit that ends a name such as `Flow [m3/h]` or `Power (kW)`."""
    match = re.search(r"\[([^\[\]]+)\]$|\(([^()]+)\)$", name)
    if match is None:
        return None
    unit = (match[1] or match[2]).strip()
    is_unit = UNIT.fullmatch(unit) or (match[1] and not unit.isdigit() and unit != "-")  # Not x[3].
    return unit if is_unit else None
