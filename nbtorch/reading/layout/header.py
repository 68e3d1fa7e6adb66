"""Find the names, the units and the first row of data among the top rows of a table."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property, lru_cache

from nbtorch.data.columns import folded
from nbtorch.errors import DataError, listed
from nbtorch.reading.capacity import check_columns
from nbtorch.reading.read_report import FileReport
from nbtorch.reading.times.dates import is_clock, is_date
from nbtorch.reading.values.spelling import is_status, marks_that_fit
from nbtorch.signals.vocabulary import FLAGS, UNIT, names_time, tidy

TOP_ROWS = 300
_BODY_ROWS = 30
_CELLS_EXAMINED = 50_000
_COMMENT = re.compile(r"\s*(#(?!N/?[AV]|[A-Z/0]+[!?]|[#\d])|##+ ?\w|//)")

Row = tuple[int, list[str]]  # A line number and the cells on that line.


class Kind(Enum):
    """What a cell looks like."""

    EMPTY = auto()
    NUMBER = auto()
    TIME = auto()
    STATE = auto()  # On, off, Bad Data and the like.
    TEXT = auto()


@lru_cache(maxsize=4096)
def kind_of_cell(cell: str) -> Kind:
    """Classify one cell, in any dialect."""
    cell = cell.strip()
    if not cell:
        return Kind.EMPTY
    if marks_that_fit(cell):
        return Kind.NUMBER
    if is_clock(cell) or is_date(cell):
        return Kind.TIME
    return Kind.STATE if is_status(cell) or cell.lower() in FLAGS else Kind.TEXT


def is_comment(line: str) -> bool:
    """Whether a line, or its first cell, is a comment. Spreadsheet errors such as #N/A are not."""
    return _COMMENT.match(line) is not None


def filled_width(cells: Sequence[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return next((position for position in range(len(cells), 0, -1) if cells[position - 1].strip()), 0)


def body_of(rows: Sequence[Row]) -> list[list[str]]:
    """Rows that surely are data: the last that hold values and have the usual width."""
    found: list[list[str]] = []
    cells_seen = 0
    for _, cells in reversed(rows):
        if any(kind_of_cell(cell) in (Kind.NUMBER, Kind.TIME) for cell in cells) and not is_comment(cells[0]):
            found.append(cells)
            cells_seen += len(cells)
            if len(found) == _BODY_ROWS or cells_seen > _CELLS_EXAMINED:
                break
    votes = Counter(len(cells) for cells in found)
    width = max(votes, key=lambda width: votes[width] * width, default=0)
    usual = [cells for cells in found if len(cells) == width]
    return usual[: len(usual) // 2 + 1] if len(found) < _BODY_ROWS else usual


@dataclass
class Header:
    """The top of a table.

    Attributes:
        names: A distinct name for each column.
        first_line: The line from which rows are data.
        rows: The header and unit rows as written, to know them when joined files repeat them.
    """

    names: list[str]
    first_line: int
    rows: list[list[str]] = field(default_factory=list)

    @cached_property
    def first_cells(self) -> set[str]:
        """What a repeat of the header can start with, whatever the order of its columns."""
        return {folded(cell) for row in self.rows for cell in (row if row is self.rows[0] else row[:1])}


class _BodyShape:
    """Which columns hold times and which hold numbers, going by rows that surely are data."""

    def __init__(self, body: list[list[str]]) -> None:
        self.body = body
        self.width = len(body[0])
        self.filled = max(map(filled_width, body))
        self.times = []
        self.numbers = []
        for position, cells in enumerate(zip(*body, strict=True)):
            kinds = Counter(map(kind_of_cell, cells))
            if kinds[Kind.TIME] > len(cells) / 2:
                self.times.append(position)
            elif kinds[Kind.NUMBER] > kinds[Kind.TEXT]:
                self.numbers.append(position)

    def kinds(self, cells: list[str], positions: list[int]) -> Counter[Kind]:
        return Counter(kind_of_cell(cells[at]) if at < len(cells) else Kind.EMPTY for at in positions)

    def fits(self, cells: list[str]) -> bool:
        return filled_width(cells) <= self.width and len(cells) >= self.filled

    def is_data(self, cells: list[str]) -> bool:
        if not self.fits(cells) or is_comment(cells[0]):
            return False
        if self.times:
            return self.kinds(cells, self.times)[Kind.TIME] > 0
        kinds = self.kinds(cells, self.numbers)
        if self.counts_columns(cells):
            return False
        return kinds[Kind.NUMBER] > kinds[Kind.TEXT] and not names_time(cells[0])

    def counts_columns(self, cells: list[str]) -> bool:
        """Whether a row is 0, 1, 2... above fractions, as pandas heads columns that have no names."""
        named = cells[1:] if not cells[0] else cells
        counts = len(named) > 1 and named == [str(position) for position in range(len(named))]
        return counts and any("." in cell or "," in cell for cell in self.body[0])

    def could_name(self, cells: list[str]) -> bool:
        """Whether a row above the data has something to say of most columns."""
        valued = self.times + self.numbers
        empty = self.kinds(cells, valued)[Kind.EMPTY] - (0 in valued and not cells[0].strip())
        if not self.fits(cells) or not filled_width(cells) or empty >= len(valued) / 2 > 0:
            return False
        if self.kinds(cells, valued)[Kind.TIME]:
            return False
        numbers = [cells[at].strip() for at in self.numbers if kind_of_cell(cells[at]) is Kind.NUMBER]
        return bool(self.times) or all(cell.isdigit() for cell in numbers)


def find_header(rows: Sequence[Row], given: int | None, file: FileReport) -> Header | None:
    """Understand the top rows of a table; None if there is no data among them.

    Args:
        rows: The first rows of the file.
        given: The line of the names, 0 for none, or None to look for it.
        file: Receives the units and what the user should know.
    """
    rows = [(line, cells) for line, cells in rows if filled_width(cells)]
    check_columns(max((filled_width(cells) for _, cells in rows), default=0), file.name)
    body = body_of([row for row in rows if row[0] > (given or 0)])
    if not body:
        return None
    shape = _BodyShape(body)
    start = _start_of_data(rows, shape, given or 0)
    above = rows[:start]
    if given is None:
        named = _choose_names(above, shape, file)
    else:
        named = next(((line, _uncommented(cells)) for line, cells in above if line == given), None)
        if given and (named is None or not shape.fits(named[1])):
            raise DataError(
                f"Line {given} of {file.name} does not name the {shape.filled} columns of the rows "
                "below it. Check data.header and data.separator."
            )
    if named is None:
        file.form["header"] = "none"
        if given is None:
            file.remarks["header"] = (
                f"{file.name} has no header, so its columns are called column_1, column_2 and so on. "
                "Set data.header=false to confirm it, or to the line of the names."
            )
        names = [f"column_{position + 1}" for position in range(shape.filled)]
        if start and shape.fits(flawed := rows[start - 1][1]) and has_number(flawed):
            start -= 1
        return Header(names, rows[start][0] if start < len(rows) else rows[-1][0] + 1)

    line, cells = named
    file.form["header"] = f"line {line}"
    width = max(filled_width(cells), shape.filled)
    header = Header(distinct_names(cells[:width], file), line + 1, [cells[:width]])
    _add_rows_under_names(header, [row for row in above if row[0] > line], shape, file)
    # A quoted name may span lines.
    header.first_line = next((number for number, _ in rows if number >= header.first_line), header.first_line)
    return header


def _add_rows_under_names(header: Header, rows: Sequence[Row], shape: "_BodyShape", file: FileReport) -> None:
    """Take the units and descriptions between the names and the data into the header."""
    width = max(filled_width(header.rows[0]), shape.filled)
    for number, below in rows:
        if _is_units(below):
            file.units |= {name: unit.strip("[]() ") for name, unit in zip(header.names, below, strict=False)}
        elif _is_outage(below) or (
            shape.kinds(below, shape.numbers)[Kind.NUMBER] and not is_comment(below[0])
        ):
            break  # A first row of data with a flaw, to be treated like any other.
        elif sum(" " in cell.strip() for cell in below) > len(below) / 2:
            file.descriptions = dict(zip(header.names, map(tidy, below), strict=False)) | file.descriptions
        header.first_line = number + 1
        header.rows.append(below[:width])


def _start_of_data(rows: Sequence[Row], shape: _BodyShape, after: int) -> int:
    is_data = (at for at, (line, cells) in enumerate(rows) if line > after and shape.is_data(cells))
    start = next(is_data, len(rows))
    if after or any(shape.could_name(cells) and not has_number(cells) for _, cells in rows[:start][-2:]):
        return start
    # What looked like data may be a title with a date or a number in it, if names follow.
    for at, (_, cells) in enumerate(rows[start : start + 6], start):
        distinct = len(set(cells[: shape.filled])) == shape.filled
        texts = shape.kinds(cells, shape.times + shape.numbers)
        if distinct and texts[Kind.TEXT] > texts.total() / 2 and shape.could_name(cells):
            return next((later for later in is_data if later > at), start)
    return start


def _choose_names(above: Sequence[Row], shape: _BodyShape, file: FileReport) -> Row | None:
    """Pick the row of names from those above the data, among titles, descriptions and units."""
    plain = [row for row in above if not is_comment(row[1][0])]
    candidates = [row for row in plain if shape.could_name(row[1])]
    candidates = [row for row in candidates if row is candidates[0] or not _is_outage(row[1])]
    if all(_is_units(cells) for _, cells in candidates):
        comments = [(line, _uncommented(cells)) for line, cells in above if is_comment(cells[0])]
        candidates = [row for row in comments[-2:] if shape.could_name(row[1])] + candidates
    if not candidates:
        wordy = [row for row in plain if not _is_units(row[1])]
        return _short_header(wordy[-1], shape, file) if wordy else None
    candidates = [row for row in candidates if not _is_units(row[1])] or candidates[:1]

    # Names head the block of rows just above the data; a single column's name ends it, under any title.
    top = candidates[-1][0]
    lines = {line for line, _ in candidates}
    while top - 1 in lines and shape.filled > 1:
        top -= 1

    def merit(row: Row) -> tuple[bool, bool, bool, bool, int]:
        line, cells = row
        names = [cell for cell in cells if cell.strip()]
        timed = any(names_time(cells[position]) for position in shape.times)
        return len(set(names)) >= shape.filled - 1, timed, not has_number(cells), line >= top, -line

    best = max(candidates, key=merit)
    if len(candidates) > 1 and not merit(best)[1]:
        file.remarks["header"] = (
            f"The names in {file.name} were taken from line {best[0]}. Set data.header to choose another."
        )
    return best


def _short_header(row: Row, shape: _BodyShape, file: FileReport) -> Row | None:
    """Deal with a last row above the data that is not as wide as the data."""
    line, cells = row
    count = filled_width(cells)
    if count == shape.filled - 1:
        first = [body[0].strip() for body in shape.body]
        row_names = all(cell.isdigit() for cell in first) and len(set(first)) == len(first) > 1
        row_names = row_names and int(first[0]) - int(first[-1]) == len(first) - 1
        if (row_names or shape.times[:1] == [0]) and not names_time(cells[0]) and count > 1:
            return line, ["", *cells]  # R writes no name over its row names.
        clocks = [at for at in shape.times if at - 1 in shape.times]
        if clocks and file.separator in (" ", "whitespace"):  # The space within a stamp split it.
            return line, [*cells[: clocks[0]], f"{cells[clocks[0] - 1]} of day", *cells[clocks[0] :]]
    if shape.fits(cells) and not has_number(cells) and sum(map(bool, cells)) > 1:
        return row
    if (count < 2 and shape.filled > 2) or (shape.fits(cells) and has_number(cells)):
        return None  # A title, or a first row of data with a flaw.
    raise DataError(
        f"The rows of {file.name} have {shape.filled} cells, but line {line} above them has {count}. "
        "Check data.separator and data.header (false if there is none). "
        "Decimal commas between commas need quotes."
    )


def has_number(cells: list[str]) -> bool:
    """Whether any cell of a row is a number."""
    return any(kind_of_cell(cell) is Kind.NUMBER for cell in cells)


def _is_outage(cells: list[str]) -> bool:
    """Whether a row has no value, but only a historian's text for one."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    return all(map(is_status, filled)) or (len(filled) > 1 and len(set(filled)) == 1)


def _uncommented(cells: list[str]) -> list[str]:
    if not is_comment(cells[0]):
        return cells
    return [cells[0].lstrip("#/ "), *cells[1:]]


def _is_units(cells: list[str]) -> bool:
    filled = [cell.strip() for cell in cells if cell.strip() and not names_time(cell)]
    units = [
        cell
        for cell in filled
        if UNIT.fullmatch(cell) or re.fullmatch(r"[\[(].*[\])]|-+|units?|(yy|dd|hh).*", cell, re.IGNORECASE)
    ]
    return len(units) > len(filled) / 2


def distinct_names(cells: Sequence[str], file: FileReport) -> list[str]:
    """Tidy the names of columns, name those without, and number those that repeat."""
    taken = set(map(tidy, cells))
    names = dict[str, None]()
    renamed = []
    copies: Counter[str] = Counter()
    for position, written in enumerate(map(tidy, cells), 1):
        name = stem = written or f"column_{position}"
        while name in names or (name != written and name in taken):
            copies[stem] += 1
            name = f"{stem}_{copies[stem] + 1}"
        names[name] = None
        if not written or re.fullmatch(r"Unnamed: \d+|__index_level_\d+__", written):
            file.unnamed.add(name)
        elif name != written:
            renamed.append(name)
    if renamed:
        file.remarks["names"] = f"Names repeat in {file.name}; the later columns became {listed(renamed)}."
    return list(names)
