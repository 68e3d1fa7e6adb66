"""From raw cells to stretches of numbers with their stamps, runs and labels."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nbtorch.data.columns import folded
from nbtorch.reading.layout.roles import Roles, chosen, find_roles, renamed
from nbtorch.reading.options import Options
from nbtorch.reading.read_report import Cells, FileReport, ReadReport, shortened
from nbtorch.reading.sources.formats import read_cells
from nbtorch.reading.times.dates import Stamps
from nbtorch.reading.values.cell_units import CellUnits
from nbtorch.reading.values.numbers import NumberReader, Numbers
from nbtorch.reading.values.quality import QualityReader
from nbtorch.reading.values.spelling import as_text
from nbtorch.signals.vocabulary import squeezed, tidy

_HOUSEKEEPING = r"^\$RT_\w+\$$"  # WinCC logs its own stops and its count of rows as tags.
_UNIT_NAMES = ("unit", "units", "uom", "engunits", "engineeringunits", "einheit")
_DESCRIPTION_NAMES = ("description", "descriptor", "beschreibung")


@dataclass
class Stretch:
    """Rows of one file, in the order of the file. A long table gives one stretch for each tag.

    Attributes:
        names: The columns that may be sensors.
        values: Their numbers, [rows, names].
        columns: What else each of them held.
    """

    file: FileReport
    lines: pd.Index
    names: list[str]
    values: np.ndarray
    columns: list[Numbers]
    stamps: Stamps | None
    runs: pa.Array | None
    labels: pa.Array | None


class StretchReader:
    """Interprets the cells of one file, settling roles and decimal marks as they first come."""

    def __init__(self, file: FileReport, options: Options, report: ReadReport) -> None:
        self.file = file
        self.options = options
        self.report = report
        self.numbers, self.quality = column_readers(file, options, report.cell_units)
        self.roles: Roles | None = None
        self.sensors: list[str] = []

    def __iter__(self) -> Iterator[Stretch]:
        for cells in read_cells(self.file, self.options):
            names = renamed(cells.columns, self.options, self.file.name)
            yield from self.interpret(
                Cells(dict(zip(names, cells.columns.values(), strict=True)), cells.lines)
            )
            if self.file.n_skipped > self.file.rows + 300:
                break
        self.file.check_skipped(self.file.rows)

    def settle(self, cells: Cells) -> Roles:
        """Learn the roles of the columns from the first cells, and decimal marks from all."""
        self.numbers.settle(cells.columns)
        if self.roles is None:
            roles = self.roles = find_roles(cells, self.options, self.numbers)
            others = [name for name in cells.columns if name not in roles.taken]
            self.sensors = chosen(others, self.options)
            self.file.columns = dict.fromkeys(cells.columns)
            named = {"time": " + ".join(roles.time.columns) if roles.time else None}
            named |= {"run": roles.run, "label": roles.label, "tag": roles.tag, "value": roles.value}
            self.report.roles = {role: name for role, name in named.items() if name} | self.report.roles
            self.report.unread_times |= {roles.unread_time} if roles.unread_time else set()
            if roles.qualities:
                self.report.roles.setdefault("quality", ", ".join(roles.qualities))
            if roles.tag:
                spare = [
                    name for name in self.sensors if squeezed(name) not in _UNIT_NAMES + _DESCRIPTION_NAMES
                ]
                spare = [name for name in spare if self.options.sensors.of(name).kind != "ignored"]
                self.report.left_out |= dict.fromkeys(spare, "neither tag nor value")
        return self.roles

    def interpret(self, cells: Cells) -> Iterator[Stretch]:
        """Turn cells into stretches, leaving out rows without a readable time, run or tag."""
        roles = self.settle(cells)
        if roles.tag:
            cells = without_housekeeping(cells, roles.tag)
        if not len(cells.lines):
            return
        if roles.time is None or not roles.own_times:
            yield from self._interpret(cells, roles, self.sensors)
            return
        for time, names in roles.own_times.items():
            rows = np.flatnonzero(
                pc.not_equal(as_text(cells.columns[time]), "").to_numpy(zero_copy_only=False)
            )
            sensors = [name for name in names if name in self.sensors]
            if sensors and len(rows):
                qualities = {name: own for name, own in roles.qualities.items() if name in names}
                own = Cells({name: cells.columns[name] for name in (time, *names)}, cells.lines).take(rows)
                own_roles = replace(roles, time=replace(roles.time, names=(time,)), qualities=qualities)
                yield from self._interpret(own, own_roles, sensors)

    def _interpret(self, cells: Cells, roles: Roles, sensors: list[str]) -> Iterator[Stretch]:
        stamps = roles.time.read(cells, self.numbers) if roles.time else None
        sound = np.ones(len(cells.lines), dtype=bool) if stamps is None else stamps.readable
        if roles.time and not sound.all():
            written = roles.time.text(cells)
            for row in np.flatnonzero(~sound):
                self.file.skip(cells.lines[row], f"has {shortened(written[row])} for a time")
        for name in filter(None, (roles.run, roles.tag)):
            blank = pc.equal(_as_names(cells.columns[name]), "").to_numpy(zero_copy_only=False)
            for line in cells.lines[blank & sound]:
                self.file.skip(line, f"has no {name!r}")
            sound &= ~blank
        self.file.rows += int(sound.sum())
        bad = bad_readings(cells, roles, self.quality)
        if roles.tag and roles.value:
            tags = _as_names(cells.columns[roles.tag]).to_pandas()[sound]
            written = tags.groupby(tags, sort=False).groups
            groups = dict(zip(renamed(written, self.options, self.file.name), written.values(), strict=True))
            self.file.columns |= dict.fromkeys(groups)
            for tag in chosen(list(groups), self.options):
                rows = groups[tag].to_numpy()
                own = cells.take(rows)
                own_bad = {tag: bad[roles.value][rows]} if bad else {}
                self._describe(tag, own)
                yield self._stretch(own, {tag: roles.value}, stamps and stamps.take(rows), roles, own_bad)
        elif sound.any():
            if not sound.all():
                rows = np.flatnonzero(sound)
                cells = cells.take(rows)
                stamps = stamps and stamps.take(rows)
                bad = {name: marks[rows] for name, marks in bad.items()}
            yield self._stretch(cells, {name: name for name in sensors}, stamps, roles, bad)

    def _describe(self, tag: str, cells: Cells) -> None:
        """Take a tag's unit and description from the columns that a long table may have for them."""
        for name, column in cells.columns.items():
            for known, names in (
                (self.file.units, _UNIT_NAMES),
                (self.file.descriptions, _DESCRIPTION_NAMES),
            ):
                if squeezed(name) in names:
                    known.setdefault(tag, as_text(column[:1])[0].as_py())

    def _stretch(
        self,
        cells: Cells,
        sources: dict[str, str],
        stamps: Stamps | None,
        roles: Roles,
        bad: dict[str, np.ndarray],
    ) -> Stretch:
        values, columns = read_columns(cells, sources, bad, self.numbers, self.options)
        runs = _as_names(cells.columns[roles.run]) if roles.run else None
        labels = _as_names(cells.columns[roles.label]) if roles.label else None
        return Stretch(self.file, cells.lines, list(sources), values, columns, stamps, runs, labels)


def column_readers(
    file: FileReport, options: Options, units: dict[str, str]
) -> tuple[NumberReader, QualityReader]:
    """The readers of a file's numbers and of their quality."""
    usual = options.usual
    numbers = NumberReader(
        options.decimal, file, usual.get("decimal"), CellUnits(file, units, options.sensors.of)
    )
    return numbers, QualityReader(options.good_quality, usual.get("opc", False), file)


def without_housekeeping(cells: Cells, tag: str) -> Cells:
    """The rows of a long table that are readings."""
    is_own = pc.match_substring_regex(as_text(cells.columns[tag]), _HOUSEKEEPING).to_numpy(
        zero_copy_only=False
    )
    return cells.take(np.flatnonzero(~is_own)) if is_own.any() else cells


def bad_readings(cells: Cells, roles: Roles, quality: QualityReader) -> dict[str, np.ndarray]:
    """The rows of bad quality, by the column of the readings."""
    bad: dict[str, np.ndarray] = {}
    for name, rows in quality.bad_rows(cells, roles.qualities).items():
        for column in roles.qualities[name]:
            bad[column] = rows | bad.get(column, False)
    return bad


def read_columns(
    cells: Cells, sources: dict[str, str], bad: dict[str, np.ndarray], numbers: NumberReader, options: Options
) -> tuple[np.ndarray, list[Numbers]]:
    """The valid readings [rows, sensors], and all that each sensor's column held.

    Args:
        sources: The column of each sensor.
        bad: The rows of bad quality, by sensor.
    """
    values = np.empty((len(cells.lines), len(sources)), order="F")
    columns = []
    for position, (name, source) in enumerate(sources.items()):
        column = numbers.read(source, cells.columns[source], cells.lines, name)
        tag = options.sensors.of(name)
        values[:, position] = column.values
        column.values = values[:, position]
        if name in bad:
            column.blank(bad[name], "Bad")
        numbers.screen(name, column, options.sentinels, tag.low, tag.high)
        columns.append(column)
    return values, columns


def _as_names(column: pa.Array) -> pa.Array:
    encoded = as_text(column).dictionary_encode()
    return pa.array(map(tidy, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)


def read_stretches(report: ReadReport, options: Options) -> Iterator[Stretch]:
    """The stretches of every file in `report`, each column under the name that its first file gave it."""
    known: dict[str, None] = {}
    for file in report.files:
        earlier = {folded(name): name for name in known}
        for stretch in StretchReader(file, options, report):
            for position, name in enumerate(stretch.names):
                twin = earlier.get(folded(name), name)
                if name not in known and twin not in file.columns and twin not in stretch.names:
                    stretch.names[position] = twin
            known |= dict.fromkeys(stretch.names)
            yield stretch
