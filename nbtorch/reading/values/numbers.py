"""From cells to numbers: decimal marks, thousands marks, units, and text that stands for no value."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nbtorch.errors import DataError
from nbtorch.reading.read_report import AmbiguityError, FileReport, shortened
from nbtorch.reading.values.cell_units import CellUnits, without_shared_unit
from nbtorch.reading.values.spelling import (
    CELLS_SAMPLED,
    OTHER_MARK,
    as_text,
    is_mode,
    marks_that_fit,
    split_unit,
    spread_sample,
    to_number,
)
from nbtorch.signals.modes import mode_code
from nbtorch.signals.vocabulary import PLAIN_MISSING, SWITCHES

_NAME = {".": "point", ",": "comma"}
_PLAIN = {mark: rf"^[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][+-]?\d+)?$" for mark in OTHER_MARK}
_EITHER_WAY = r"^\D*[1-9]\d{0,2}[.,]\d{3}(\s*[^\d\s.,eEdD].*|\s+\D.*|\s*)$"  # 1.234 or 1234
# A reading this many times the usual ones is a corrupt word, and so is one of 1e20 beside any ordinary ones.
# Alone, that may be a density of particles.
_ABSURD_RATIO = 1e10
_ORDINARY = 1e12
_ABSURD = 1e20
_ALWAYS_ABSURD = 1e29


@dataclass
class Numbers:
    """What a stretch of one column holds.

    Attributes:
        values: The numbers, NaN where a cell is none.
        flags: Words such as on and off as 1 and 0, if there were any. They stand for the column only if
            it turns out to hold no numbers at all.
        texts: How often each cell that is neither a number nor plainly empty occurs.
        blanked: How many readings were made missing, by the reason.
        words: The `texts`, row by row.
        spoiled: The rows whose reading was made missing.
    """

    values: np.ndarray
    flags: np.ndarray | None = None
    texts: Counter[str] = field(default_factory=Counter)
    blanked: Counter[str] = field(default_factory=Counter)
    words: pd.Categorical | None = None
    spoiled: np.ndarray | None = None

    def entries(self) -> np.ndarray:
        """The rows whose cell is not empty."""
        entries = ~np.isnan(self.values)
        if self.flags is not None:
            entries |= ~np.isnan(self.flags)
        if self.words is not None:
            entries |= self.words.codes >= 0
        return entries if self.spoiled is None else entries | self.spoiled

    def modes(self) -> np.ndarray:
        """The column as the codes of modes."""
        if self.words is None:
            return self.values
        codes = [mode_code(word) if is_mode(word) else math.nan for word in self.words.categories]
        return np.where(self.words.codes >= 0, np.array(codes)[self.words.codes], self.values)

    def blank(self, rows: np.ndarray, reason: str) -> None:
        """Make the readings in these rows missing, and count them."""
        if not rows.any():
            return
        read = (
            ~np.isnan(self.values) if self.flags is None else ~np.isnan(self.values) | ~np.isnan(self.flags)
        )
        if count := int((rows & read).sum()):
            self.blanked[reason] += count
        self.values[rows] = np.nan
        if self.flags is not None:
            self.flags = np.where(rows, np.nan, self.flags)
        if self.words is not None:
            self.words[rows] = np.nan
        self.spoiled = rows if self.spoiled is None else self.spoiled | rows


class NumberReader:
    """Reads the numeric columns of one file, settling each column's decimal mark from the evidence.

    Args:
        usual: The decimal mark for a file that does not show its own.
    """

    def __init__(self, decimal: str | None, file: FileReport, usual: str | None, units: CellUnits) -> None:
        self.decimal = decimal
        self.file = file
        self.usual = usual
        self.units = units
        self.marks: dict[str, str] = {}
        self.absurd: dict[str, float] = {}

    def settle(self, columns: dict[str, pa.Array]) -> None:
        """Look for cells that only one decimal mark explains, such as `0,5` or `1,234.5`."""
        for name, column in columns.items():
            if self.decimal or name in self.marks or not pa.types.is_string(column.type):
                continue
            for cells in (column[:CELLS_SAMPLED], column):
                marked = cells.filter(pc.match_substring_regex(cells, r"[.,]\d"))
                telling = marked.filter(pc.invert(pc.match_substring_regex(marked, _EITHER_WAY)))
                fits = [marks_that_fit(number) for number in without_shared_unit(spread_sample(telling))]
                if votes := Counter(marks[0] for marks in fits if len(marks) == 1):
                    self.marks[name] = votes.most_common(1)[0][0]
                    break

    def read(self, name: str, column: pa.Array, lines: pd.Index, tag: str | None = None) -> Numbers:
        """Read cells of the column `name`, which `settle` has seen; in a long table, those of one `tag`."""
        kind = column.type
        if pa.types.is_boolean(kind):
            return Numbers(np.full(len(column), np.nan), _floats(column))
        if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_null(kind):
            return Numbers(_floats(column))
        if not pa.types.is_string(kind):
            return self._read_text(tag or name, as_text(column), ".", lines)
        mark = self.decimal or self.marks.get(name) or self._mark_without_evidence(name, column, lines)
        if (self.decimal or name in self.marks) and "decimal mark" not in self.file.form:
            self.file.form["decimal mark"] = _NAME[mark]
        try:
            if mark == ".":
                return Numbers(_floats(column))
        except pa.ArrowInvalid:
            pass
        return self._read_text(tag or name, as_text(column), mark, lines)

    def _mark_without_evidence(self, name: str, column: pa.Array, lines: pd.Index) -> str:
        """The mark of a column in which every marked number, if there is one, is like `1,234`."""
        ambiguous = pc.match_substring_regex(column, _EITHER_WAY)
        cells = [cell for cell in spread_sample(column.filter(ambiguous)) if marks_that_fit(cell)]
        if not cells:
            return "."
        in_file = set(self.marks.values())
        if len(in_file) == 1:
            return self.marks.setdefault(name, in_file.pop())
        mark = "," if "," in cells[0] else "."
        line = lines[pc.index(column, cells[0]).as_py()]
        ambiguity = (
            f"{shortened(cells[0])} in column {name!r} (line {line} of {self.file.name}) may have a decimal "
            f"{_NAME[mark]} or a thousands mark"
        )
        # Whole numbers just under a thousand beside 1.234 are what thousands marks look like.
        hundreds = pc.any(pc.match_substring_regex(column, r"^\s*-?[1-9]\d\d\s*$")).as_py()
        small = all(abs(to_number(split_unit(cell)[0], mark) or 0) < 100 for cell in cells)
        european = self.file.separator == ";"
        is_open = (mark == "," and not european) or (hundreds and small and self.file.separator != ",")
        if self.usual and not in_file and (is_open or (european and mark == self.usual)):
            return self.marks.setdefault(name, self.usual)
        if in_file or is_open:
            raise AmbiguityError(f"{ambiguity}. Set data.decimal=point or data.decimal=comma.")
        if european:
            remark = f"{ambiguity}; it was read as a decimal. Set data.decimal to settle it."
            self.file.remarks.setdefault("decimal", remark)
        return self.marks.setdefault(name, mark)

    def _read_text(self, name: str, column: pa.Array, mark: str, lines: pd.Index) -> Numbers:
        """Convert plain numbers in bulk, and each distinct other cell once."""
        plain = pc.match_substring_regex(column, _PLAIN[mark])
        numbers = pc.if_else(plain, column, None)
        result = Numbers(_floats(pc.replace_substring(numbers, ",", ".") if mark == "," else numbers).copy())
        rest = np.flatnonzero(~plain.to_numpy(zero_copy_only=False))
        if not len(rest):
            return result
        encoded = column.take(rest).dictionary_encode()
        cells = encoded.dictionary.to_pylist()
        codes = encoded.indices.to_numpy()
        bare, factors = self.units.numbers(name, column, cells)
        values = np.array([to_number(cell, mark) for cell in bare], dtype=float)
        for code in np.flatnonzero(factors != 1):  # Through text, so that 1.47 kW is exactly 1470 W.
            values[code] = float(f"{values[code] * factors[code]:.15g}")
        result.values[rest] = values[codes]
        counts = np.bincount(codes)
        unread = [
            code for code in np.flatnonzero(np.isnan(values)) if cells[code].lower() not in PLAIN_MISSING
        ]
        result.texts.update({cells[code]: int(counts[code]) for code in unread})
        if unread:
            positions = np.full(len(cells), -1)
            rows = np.full(len(column), -1)
            positions[unread] = np.arange(len(unread))
            rows[rest] = positions[codes]
            result.words = pd.Categorical.from_codes(rows, [cells[code] for code in unread])
        if any(cells[code].lower() in SWITCHES for code in unread):
            result.flags = np.full(len(column), np.nan)
            result.flags[rest] = np.array([SWITCHES.get(cell.lower(), math.nan) for cell in cells])[codes]
        foreign = [code for code in unread if to_number(bare[code], OTHER_MARK[mark]) is not None]
        words = result.texts.total() - counts[foreign].sum()
        if foreign and not self.decimal and words < len(column) / 2:
            line = lines[rest[np.argmax(codes == foreign[0])]]
            raise DataError(
                f"Column {name!r} of {self.file.name} has decimal {_NAME[mark]}s, but line {line} holds "
                f"{shortened(cells[foreign[0]])}. Fix it, or set data.decimal={_NAME[mark]} to take such "
                "cells as missing."
            )
        return result

    def screen(
        self, name: str, column: Numbers, sentinels: tuple[float, ...], low: float | None, high: float | None
    ) -> None:
        """Make missing what is infinite, a sentinel, outside the valid range, or absurdly large."""
        values = column.values
        for sentinel in sentinels:
            with np.errstate(over="ignore"):  # The value may have been through single precision.
                column.blank((values == sentinel) | (values == float(np.float32(sentinel))), f"{sentinel:g}")
        sizes = np.abs(values)
        if name not in self.absurd and len(ordinary := sizes[(sizes > 0) & (sizes < _ORDINARY)]):
            is_usual = 2 * len(ordinary) >= np.count_nonzero((sizes > 0) & (sizes < _ABSURD))
            usual = np.median(ordinary[:: len(ordinary) // CELLS_SAMPLED + 1]) if is_usual else math.inf
            self.absurd[name] = min(max(_ABSURD_RATIO * usual, _ORDINARY), _ABSURD)
        if np.fmax.reduce(sizes, initial=0.0) >= _ORDINARY:
            column.blank(np.isinf(values), "inf")
            absurd = self.absurd.get(name, _ALWAYS_ABSURD) if high is None else _ALWAYS_ABSURD
            column.blank(sizes >= absurd, "absurdly large")
        if low is not None:
            column.blank(values < low, f"below {low:g}")
        if high is not None:
            column.blank(values > high, f"above {high:g}")


def _floats(column: pa.Array) -> np.ndarray:
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
