"""Cells that carry their unit, such as `604 W` and `1.47 kW`, brought to one unit for each column."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nbtorch.reading.read_report import FileReport
from nbtorch.reading.values.spelling import marks_that_fit, split_unit, spread_sample, to_number
from nbtorch.signals.units import common_unit, factor

_ANY_UNIT = re.compile(r"([-+\u2212]?[\d.,]*\d)\s*((?:[^\W\d_]|[%°∆])[^,;:]{0,15})")
_MAGNITUDES = {"k": 1e3, "K": 1e3, "Mil": 1e6, "Bil": 1e9}  # As dashboards shorten a number without a unit.
_VALUES_OF_A_READING = 12  # Fewer whole numbers before one word may be names, such as `1 pump`.


def _parted(cell: str) -> tuple[str, str]:
    """The number of a cell, and its unit, be that a known one or not."""
    number, unit = split_unit(cell)
    if unit or marks_that_fit(cell) or (match := _ANY_UNIT.fullmatch(cell.strip())) is None:
        return number, unit
    return match[1], match[2]


def without_shared_unit(cells: list[str]) -> list[str]:
    """The numbers of cells that all end in the same unit; otherwise the cells as they are."""
    parts = [_parted(cell) for cell in cells]
    return [number for number, _ in parts] if len({unit for _, unit in parts}) == 1 else cells


class CellUnits:
    """Settles the unit of each column of a file from its first cells.

    Args:
        shared: The units that the other files of the table have settled on. This one adds its own.
        stated: Gives a column's row in the sensor sheet.
    """

    def __init__(self, file: FileReport, shared: dict[str, str], stated: Callable[[str], Any]) -> None:
        self.file = file
        self.shared = shared
        self.stated = stated
        self.units: dict[str, str] = {}

    def numbers(self, name: str, column: pa.Array, cells: list[str]) -> tuple[list[str], np.ndarray]:
        """The number in each of the distinct `cells`, and what brings it to the column's unit.

        A cell in a unit that does not convert is returned whole, and so goes missing.
        """
        if self.stated(name).kind == "mode":
            return cells, np.ones(len(cells))
        parts = [_parted(cell) for cell in cells]
        if name not in self.units:
            self._settle(name, column, {unit for _, unit in parts})
        factors: list[float | None]
        if unit := self.units.get(name):
            factors = [factor(written, unit) for _, written in parts]
        else:
            factors = [_MAGNITUDES.get(written) for _, written in parts]
            if any(factors) and not _are_shortened(_numbers_of(column)):
                return cells, np.ones(len(cells))
        bare = [part[0] if size else cell for cell, part, size in zip(cells, parts, factors, strict=True)]
        return bare, np.array([size or 1.0 for size in factors])

    def _settle(self, name: str, column: pa.Array, written: set[str]) -> None:
        sample = _numbers_of(column)
        stated = self.stated(name).unit
        counts = Counter(unit for _, unit in sample)
        if not counts:
            return
        unit = counts.most_common(1)[0][0]
        if unit in _MAGNITUDES and _are_shortened(sample):
            unit = ""
        elif unit and not marks_that_fit(f"1 {unit}") and unit != stated:
            numbers = {number for number, own in sample if own == unit}
            is_reading = len(numbers) >= _VALUES_OF_A_READING or not all(map(str.isdigit, numbers))
            if not (is_reading and counts[unit] == len(sample)):
                return
        if unit:
            wishes = (wish for wish in (stated, self.shared.get(name)) if wish and factor(unit, wish))
            unit = self.file.units[name] = self.shared[name] = next(wishes, common_unit(unit, written))
        self.units[name] = unit


def _numbers_of(column: pa.Array) -> list[tuple[str, str]]:
    """The number and the unit of some cells that have a number."""
    parts = map(_parted, spread_sample(column.filter(pc.match_substring_regex(column, r"\d"))))
    return [(number, unit) for number, unit in parts if marks_that_fit(number)]


def _are_shortened(sample: list[tuple[str, str]]) -> bool:
    """Whether K means a thousand, and not kelvin: the plain numbers beside it are far larger."""
    units = {unit for _, unit in sample}
    if not units <= {"", *_MAGNITUDES}:
        return False
    if units & {"k", "Mil", "Bil"}:
        return True
    sizes: dict[str, list[float]] = {"": [], "K": []}
    for number, unit in sample:
        sizes[unit].append(abs(to_number(number, marks_that_fit(number)[0]) or 0))
    return bool(sizes[""]) and max(sizes[""]) > 2 * min(sizes["K"], default=0)
