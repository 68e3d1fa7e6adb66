"""How one cell is written: as a number, perhaps with a unit, or as text that stands for no value."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nbtorch.signals.vocabulary import PLAIN_MISSING, STATUS, UNIT

OTHER_MARK = {".": ",", ",": "."}
CELLS_SAMPLED = 24
_WRITTEN = {
    mark: re.compile(
        rf"(?P<whole>[1-9]\d{{0,2}}(?P<group>[{other} '\u2019])(?:\d{{2,3}}(?P=group))*\d{{3}}|\d*)"
        rf"(?:[{mark}](?P<fraction>\d*))?(?:[eEdD](?P<exponent>[+-]?\d+))?",
        re.ASCII,
    )
    for mark, other in OTHER_MARK.items()
}
_WITH_UNIT = re.compile(rf"(.*\d)\s*({UNIT.pattern})")
_TO_ASCII = {0x2212: "-", 0x2013: "-"} | {wide: chr(wide - 0xFEE0) for wide in range(0xFF0B, 0xFF1A)}
_LONGEST_NUMBER = 400


def to_number(cell: str, mark: str) -> float | None:
    """The number that a cell spells with `mark` as its decimal mark, or None."""
    if len(cell) > _LONGEST_NUMBER:
        return None
    text = " ".join(cell.translate(_TO_ASCII).split()).lstrip("='").strip('"')
    sign = "+"
    if text.startswith(("-", "+")):
        sign = text[0]
        text = text[1:].lstrip()
    elif text.endswith("-"):
        sign = "-"
        text = text[:-1]
    elif text.startswith("(") and text.endswith(")"):
        sign = "-"
        text = text[1:-1]
    match = _WRITTEN[mark].fullmatch(text)
    if match is None or not (match["whole"] or match["fraction"]):
        return None
    whole = match["whole"].replace(match["group"] or " ", "")
    return float(f"{sign}{whole}.{match['fraction'] or 0}e{match['exponent'] or 0}")


def split_unit(cell: str) -> tuple[str, str]:
    """Part `12.5 bar` into its number and its unit, which is empty if there is none."""
    match = _WITH_UNIT.fullmatch(cell.strip()) if len(cell) <= _LONGEST_NUMBER else None
    return (match[1], match[2]) if match else (cell, "")


def marks_that_fit(cell: str) -> list[str]:
    """The decimal marks under which a cell is a number, with or without a unit."""
    number = split_unit(cell)[0]
    return [mark for mark in OTHER_MARK if to_number(number, mark) is not None]


def spread_sample(column: pa.Array, size: int = CELLS_SAMPLED) -> list[str]:
    """A few cells from all along a column."""
    return column.take(np.linspace(0, len(column) - 1, min(size, len(column)), dtype=int)).to_pylist()


def as_text(column: pa.Array) -> pa.Array:
    """Any column as trimmed text, with the empty text for no value."""
    try:
        return pc.utf8_trim_whitespace(column.cast(pa.string()).fill_null(""))
    except pa.ArrowException:
        return pa.repeat(f"<{column.type}>", len(column))


def is_status(cell: str) -> bool:
    """Whether a cell is one of the texts that historians and spreadsheets write for no value."""
    return cell.lower() in PLAIN_MISSING or STATUS.fullmatch(cell) is not None


def is_mode(cell: str) -> bool:
    """Whether a text may name a mode. A few of those for no value are states of a machine as well."""
    return not is_status(cell) or cell.lower() in ("shutdown", "error", "configure")
