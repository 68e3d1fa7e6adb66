"""Read a text table one line at a time, as it arrives, by the rules and options of `read_table`."""

import codecs
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nbtorch.errors import ConfigError, DataError, warn
from nbtorch.reading.assembly.stretches import (
    bad_readings,
    column_readers,
    read_columns,
    without_housekeeping,
)
from nbtorch.reading.capacity import MAX_LINE_LENGTH, check_line_length
from nbtorch.reading.layout.dialect import find_layout, split_rows
from nbtorch.reading.layout.header import TOP_ROWS, Header
from nbtorch.reading.layout.roles import (
    Roles,
    chosen,
    find_column,
    find_roles,
    matching,
    no_such_column,
    renamed,
)
from nbtorch.reading.layout.rows import cells_from_rows
from nbtorch.reading.options import Options
from nbtorch.reading.read_report import AmbiguityError, Cells, FileReport, shortened
from nbtorch.reading.sources.decoding import ON_BAD_BYTE, SAMPLE_BYTES, find_encoding, without_marks
from nbtorch.reading.sources.records import as_column, json_record
from nbtorch.reading.times.dates import NO_TIME, Stamps
from nbtorch.reading.times.timeline import as_index, is_day_first, utc_readings, zone_of
from nbtorch.reading.values.spelling import as_text
from nbtorch.signals.vocabulary import VALUE_NAMES, squeezed, tidy

ParsedLine = tuple[pd.Timestamp | None, dict[str, float]]
_NAME = "the input"


def decode_lines(chunks: Iterable[bytes], encoding: str | None = None) -> Iterator[str]:
    """Yield each line as soon as its end arrives. A line that is too long is cut, for `parse` to refuse."""
    pending = ""
    after_return = False
    for text in filter(None, _decoded(chunks, Options.parse({"encoding": encoding}).encoding)):
        text, after_return = text.removeprefix("\n") if after_return else text, text.endswith("\r")
        *lines, pending = (pending + text.replace("\r\n", "\n").replace("\r", "\n")).split("\n")
        pending = pending[: MAX_LINE_LENGTH + 1]
        yield from lines
    if pending:
        yield pending


def _decoded(chunks: Iterable[bytes], encoding: str | None) -> Iterator[str]:
    """Pass ASCII on as it comes, and settle the encoding on the first line that holds anything else."""
    chunks = iter(chunks)
    held = b""
    is_start = True
    for chunk in chunks:
        held += chunk
        other = re.search(rb"[\x00\x80-\xff]" if is_start else rb"[\x80-\xff]", held)
        if other is None and (len(held) > 1 or not is_start):  # One byte may yet be half of UTF-16.
            yield held.decode("ascii")
            held = b""
            is_start = False
        elif other and (re.search(rb"[\r\n]", held[other.end() :]) or len(held) > SAMPLE_BYTES):
            break
    decoder = codecs.getincrementaldecoder(find_encoding(held, encoding, _NAME)[0])(ON_BAD_BYTE)
    yield from map(decoder.decode, chain([held], chunks))


class LineReader:
    """Parses the lines of one table in turn, from its very first.

    A mode comes as its code. The bad reading of a held tag comes as infinity, since NaN would be held over.

    Args:
        preview: The first lines, if they are known already. They help to settle the dialect and the order of
            day and month, and must still be given to `parse`.
        **options: Those of `read_table`, of which the caller applies `resample`, `hold` and the periods.
    """

    def __init__(self, preview: Sequence[str] = (), **options: Any) -> None:
        self.options = Options.parse(options)
        for option in ("sheet", "url"):
            if getattr(self.options, option) is not None:
                raise ConfigError(f"data.{option} needs a whole table and cannot be used line by line.")
        self.line = 0
        self.run: str | None = None  # The latest row's run, if a column names the runs.
        self._file = FileReport(Path(_NAME))
        self._numbers, self._quality = column_readers(self._file, self.options, {})
        self._keys: list[str] | None = None  # The keys, if the lines are JSON.
        self._top: list[str] = []
        self._header: Header | None = None
        self._roles: Roles | None = None
        self._sensors: list[str] = []
        self._told = set(self.options.settled)
        self._switches: dict[str, bool] = {}
        self._day_first = self.options.dayfirst
        self._latest = NO_TIME
        self._zoned = False
        if preview:
            self._settle([without_marks(line).rstrip("\r\n") for line in preview])

    @property
    def is_long(self) -> bool:
        """Whether a line holds one tag's reading, and not a whole row."""
        return self._roles is not None and self._roles.tag is not None

    def parse(self, line: str) -> ParsedLine | None:
        """The time and the values on the next line; None for a title, header, comment or empty line.

        Raises:
            DataError: This line is damaged. The next may be given.
            ConfigError: No line can be read until an option is set or corrected.
        """
        self.line += 1
        check_line_length(len(line), _NAME, self.line)
        line = without_marks(line).rstrip("\r\n")
        if self._header is None:
            self._top.append(line)
            self._settle(self._top)
        if self._header is None or self._roles is None or self.line < self._header.first_line:
            return None
        self._file.skipped.clear()
        cells = self._cells([line], self.line, self._header)
        if self._file.skipped:
            raise DataError(f"Line {self.line} {self._file.skipped[self.line]}.")
        if self._roles.tag:
            cells = without_housekeeping(cells, self._roles.tag)
        if not len(cells.lines):
            return None
        if self._roles.run:
            self.run = tidy(as_text(cells.columns[self._roles.run])[0].as_py()) or self.run
        try:
            return self._time(cells, self._roles), self._values(cells, self._roles)
        except AmbiguityError as error:
            raise ConfigError(str(error)) from None

    def _cells(self, lines: Sequence[str], first: int, header: Header) -> Cells:
        if self._keys is not None:
            records = {line: json_record(text) for line, text in enumerate(lines, first) if text.strip()}
            whole = {line: record for line, record in records.items() if record is not None}
            for line in records.keys() - whole.keys():
                self._file.skip(line, "is not a whole JSON object")
            columns = [as_column([record.get(key) for record in whole.values()]) for key in self._keys]
            return Cells(dict(zip(header.names, columns, strict=True)), pd.Index(list(whole), dtype="int64"))
        return cells_from_rows(split_rows(lines, first, str(self._file.separator)), header, self._file)

    def _settle(self, lines: Sequence[str]) -> None:
        """Settle the dialect, unless the lines so far may all be titles."""
        self._file.remarks.clear()
        try:
            header = self._json_header(lines) or find_layout(lines, self.options, self._file)
            if header is not None:
                header.names = renamed(header.names, self.options, _NAME)
            cells = self._cells(lines[header.first_line - 1 :], header.first_line, header) if header else None
            if header is None or cells is None or not len(cells.lines):
                raise DataError(f"The first {len(lines)} lines of {_NAME} hold no row of numbers.")
            self._numbers, self._quality = column_readers(self._file, self.options, {})
            self._numbers.settle(cells.columns)
            roles = find_roles(cells, self.options, self._numbers)
            self._check_columns(header, roles)
        except DataError as error:
            if len(lines) >= TOP_ROWS or self._is_table(lines):
                raise ConfigError(str(error)) from None
            return
        self._header = header
        self._roles = roles
        self._sensors = chosen([name for name in header.names if name not in roles.taken], self.options)
        if self.options.wanted:
            self._sensors = list(
                filter(None, (find_column(name, self._sensors) for name in self.options.wanted))
            )
        if roles.time and len(cells.lines) > 1:
            try:
                self._order(roles.time.read(cells, self._numbers), cells)
            except DataError as error:
                raise ConfigError(str(error)) from None
        self._warn()

    def _warn(self) -> None:
        for kind, remark in self._file.remarks.items():
            if kind not in self._told:
                self._told.add(kind)
                warn(remark)

    def _json_header(self, lines: Sequence[str]) -> Header | None:
        """The keys so far, and the wanted columns, which may first come on a later line."""
        keys = list({key: None for line in lines for key in json_record(line) or {}})
        if not keys:
            return None
        names = renamed(keys, self.options, _NAME)
        if not any(squeezed(name) in VALUE_NAMES for name in names):
            written = {name: key for key, name in self.options.rename}
            keys += [written.get(name, name) for name in self.options.wanted if not find_column(name, names)]
        self._keys = list(dict.fromkeys(keys))
        return Header(list(self._keys), 1)

    def _check_columns(self, header: Header, roles: Roles) -> None:
        if roles.own_times:
            raise ConfigError("Line by line, a table needs one time on each line.")
        if roles.tag:
            return
        for option in ("columns", "ignore"):
            for pattern in getattr(self.options.without(option), option):
                if not matching(pattern, header.names):
                    raise no_such_column(option, pattern, header.names, _NAME)
        wanted = self.options.wanted
        if wanted and not any(find_column(name, header.names) for name in wanted):
            raise no_such_column("The model", wanted[0], header.names, _NAME)

    @staticmethod
    def _is_table(lines: Sequence[str]) -> bool:
        """Whether the last lines are mostly digits, as no title is."""
        digits = [sum(map(str.isdigit, line)) > sum(map(str.isalpha, line)) for line in lines[-3:]]
        return sum(digits) == 3

    def _order(self, stamps: Stamps, cells: Cells) -> np.ndarray:
        def where(row: int) -> str:
            return f"line {cells.lines[row]}"

        settled = is_day_first(
            stamps, self._day_first, where, self._file.remarks, self.options.usual.get("dayfirst")
        )
        self._day_first = self._day_first if settled is None else settled
        return stamps.month_first if self._day_first is False else stamps.day_first

    def _time(self, cells: Cells, roles: Roles) -> pd.Timestamp | None:
        if roles.time is None:
            return None
        stamps = roles.time.read(cells, self._numbers)
        times = self._order(stamps, cells) if stamps.readable[0] else stamps.day_first
        if times[0] == NO_TIME:
            raise DataError(f"Line {self.line} has {shortened(roles.time.text(cells)[0])} for a time.")
        zone = zone_of(stamps.zoned, self.options.timezone, str)
        if zone is not None and not stamps.zoned[0]:
            earlier, later = utc_readings(times, zone, lambda _: f"line {self.line}")
            times = earlier if earlier[0] > self._latest else later  # The second pass of a repeated hour.
        time = as_index(times, zone)[0]
        if self._latest != NO_TIME and (zone is not None) != self._zoned:
            raise DataError(f"Line {self.line} and the lines before it differ: only one has a UTC offset.")
        self._latest = int(times[0])
        self._zoned = zone is not None
        return time

    def _values(self, cells: Cells, roles: Roles) -> dict[str, float]:
        self._numbers.settle(cells.columns)
        sources = {name: name for name in self._sensors}
        bad = bad_readings(cells, roles, self._quality)
        if roles.tag and roles.value:
            (tag,) = renamed([tidy(as_text(cells.columns[roles.tag])[0].as_py())], self.options, _NAME)
            sources = {tag: roles.value}
            bad = dict.fromkeys([tag] if bad else [], bad.get(roles.value, np.zeros(1)))
        values = {}
        for name, column in zip(
            sources, read_columns(cells, sources, bad, self._numbers, self.options)[1], strict=True
        ):
            value = column.values[0]
            if self.options.sensors.of(name).kind == "mode":
                value = column.modes()[0]
            elif not math.isnan(value):
                self._switches[name] = False
            elif column.flags is not None and self._switches.setdefault(name, True):
                value = column.flags[0]
            ends_hold = math.isnan(value) and column.entries()[0] and self.options.hold_of(name)
            values[name] = math.inf if ends_hold else float(value)
        if "quality" in self._file.remarks:
            self._warn()
        return values
