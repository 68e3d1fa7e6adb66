"""Split lines of text into cells, and find the separator that does it best."""

import csv
import re
from collections.abc import Iterator, Sequence

from nbtorch.errors import DataError
from nbtorch.reading.capacity import MAX_COLUMNS, check_columns
from nbtorch.reading.layout.header import (
    TOP_ROWS,
    Header,
    Kind,
    Row,
    body_of,
    filled_width,
    find_header,
    is_comment,
    kind_of_cell,
)
from nbtorch.reading.options import NO_SEPARATOR, WHITESPACE, Options
from nbtorch.reading.read_report import AmbiguityError, FileReport
from nbtorch.reading.sources.decoding import MAX_LINES_IN_A_CELL
from nbtorch.reading.times.dates import is_clock
from nbtorch.signals.vocabulary import STATUS

# In order of preference, where two explain a file equally well.
_SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "pipe", ",": "comma", WHITESPACE: WHITESPACE, " ": "space"}
_WORDS = re.compile(r"[A-Za-z] [A-Za-z]")
_CELL = re.compile(rf"(?i:{STATUS.pattern})(?!\S)|\S+")  # Between spaces, Bad Data is still one cell.
_CHARACTERS_EXAMINED = 500_000


def split_line(line: str, separator: str, strict: bool = False) -> list[str]:
    """The cells of one line, without their quotes."""
    if separator == WHITESPACE:
        if '"' not in line:
            return [cell[0] for cell in _CELL.finditer(line)] if _WORDS.search(line) else line.split()
        line = line.replace("\t", " ").strip()
        separator = " "
    if '"' not in line:
        return [line] if separator == NO_SEPARATOR else line.split(separator)
    delimiter = "\x1f" if separator == NO_SEPARATOR else separator
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=strict))


def split_rows(lines: Sequence[str], first_line: int, separator: str) -> Iterator[Row]:
    """Split lines into rows. A quoted cell may span a few lines, but a stray quote spoils only its own."""
    at = 0
    while at < len(lines):
        cells, span = _split_quoted(lines, at, separator)
        yield first_line + at, cells
        at += span


def _split_quoted(lines: Sequence[str], at: int, separator: str) -> tuple[list[str], int]:
    line = lines[at]
    if line.count('"') % 2 and not is_comment(line):
        for end in range(at + 1, min(at + MAX_LINES_IN_A_CELL, len(lines)) + 1):
            try:
                return split_line("\n".join(lines[at:end]), separator, strict=True), end - at
            except csv.Error:
                continue
    try:
        return split_line(line, separator), 1
    except csv.Error:
        return [line], 1


def find_layout(lines: Sequence[str], options: Options, file: FileReport) -> Header | None:
    """Settle the separator, which goes to `file`, and the header, from the first lines of a text."""
    top = []
    size = 0
    for line in lines[: TOP_ROWS + (options.header or 0)]:
        top.append(line)
        size += len(line)
        if size > _CHARACTERS_EXAMINED and len(top) >= (options.header or 0) + 10:
            break
    if re.match(r'\s*(\{\s*"|\[\s*[{\[]|<[?!a-zA-Z][^,;\t]*>|%PDF)', "".join(top[:3])):
        raise DataError(
            f"{file.name} holds JSON, XML, HTML or PDF, not a table. Export it as CSV or JSON Lines."
        )
    declared = re.fullmatch(r'"?sep=(.)"?\W*', top[0]) if top else None  # Excel's way to name it.
    if declared:
        top[0] = ""
    separator = options.separator or (declared[1] if declared else _find_separator(top, file))
    file.separator = separator
    file.form["separator"] = _SEPARATORS.get(separator, separator)
    rows = list(split_rows(top, 1, separator))
    if separator == WHITESPACE:
        rows = _with_spaced_names(rows, top)
    header = find_header(rows, options.header, file)
    guessed = not (options.separator or declared or options.decimal == ".")
    if guessed and header and not header.rows and separator == ",":
        data = [line for line in top[header.first_line - 1 :] if line.strip()]
        if all(re.fullmatch(r"\s*-?\d+(,\d+)?\s*", line) for line in data):
            raise AmbiguityError(
                f"{file.name} may hold two columns of whole numbers or one with decimal commas. "
                "Set data.separator=comma or data.separator=none."
            )
    return header


def _find_separator(lines: Sequence[str], file: FileReport) -> str:
    sample = "\n".join(lines[-TOP_ROWS // 2 :])
    present = [mark for mark in _SEPARATORS if (" " if mark == WHITESPACE else mark) in sample]
    if "\t" in present and WHITESPACE not in present:
        present.append(WHITESPACE)
    for mark in present:
        if mark in ",;\t|" and max(line.count(mark) for line in lines) > 2 * MAX_COLUMNS:
            check_columns(max(line.count(mark) for line in lines) + 1, file.name)
    merits = {separator: _merit(lines, separator) for separator in [*present, NO_SEPARATOR]}
    # Text is full of spaces and digits, so spaces must do clearly better than a mark to count.
    best = max(merits, key=lambda mark: merits[mark] * (0.8 if mark in (WHITESPACE, " ") else 1))
    if best == NO_SEPARATOR and merits.get(WHITESPACE, 0) >= merits[best] > 1 and ":" not in sample:
        raise AmbiguityError(
            f"{file.name} may hold several columns, or one with spaces between thousands. "
            "Set data.separator=whitespace or data.separator=none."
        )
    return best


def _merit(lines: Sequence[str], separator: str) -> float:
    """How well a separator explains the lines: as rows of one width, of numbers and times, under names."""
    rows = [row for row in split_rows(lines, 1, separator) if filled_width(row[1])]
    if separator == WHITESPACE:
        rows = _with_spaced_names(rows, lines)
    if any(len(cells) > 2 * MAX_COLUMNS for _, cells in rows):
        return 0.1  # Not worth a closer look: if nothing else explains the lines, they are refused.
    body = body_of(rows)
    if not body or (separator != NO_SEPARATOR and max(map(filled_width, body)) == len(body[0]) == 1):
        return 0.0
    width = len(body[0])
    filled = max(map(filled_width, body))

    def fits(cells: list[str]) -> bool:
        return filled_width(cells) <= width and len(cells) >= filled

    lower_half = [cells for _, cells in rows[len(rows) // 2 :]]
    regular = sum(map(fits, lower_half)) / len(lower_half)
    sample = [cell.strip() for cells in lower_half[: 1 + 1000 // width] if fits(cells) for cell in cells]
    known = sum(len(cell) for cell in sample if kind_of_cell(cell) is not Kind.TEXT)
    understood = known / max(1, sum(map(len, sample)))
    named = any(
        fits(cells) and filled_width(cells) >= filled - 1 and all(map(_could_be_a_name, cells))
        for _, cells in rows[: len(rows) // 2]
    )
    return round(regular * (0.2 + understood + 0.6 * named), 2)


def _could_be_a_name(cell: str) -> bool:
    has_letters = any(map(str.isalpha, cell)) and kind_of_cell(cell) not in (Kind.NUMBER, Kind.TIME)
    return has_letters or not cell.strip()


def _with_spaced_names(rows: list[Row], lines: Sequence[str]) -> list[Row]:
    """Split an aligned table so that names may hold single spaces, and may follow a comment mark."""
    rows = [row for row in rows if row[1]]
    width = len(rows[-1][1]) if rows else 0
    split_stamps = 0  # A stamp with a space in it takes two cells but one name.
    if 0 < width <= MAX_COLUMNS and (body := body_of(rows)):
        width = len(body[0])
        split_stamps = int(any(map(is_clock, body[0])))
    repaired = []
    for line, cells in rows:
        if cells[:1] == ["#"] and 1 < len(cells) != width:
            cells = [f"# {cells[1]}", *cells[2:]]
        elif len(cells) > width - split_stamps:
            spaced = re.split(r"\s{2,}|\t", lines[line - 1].strip())
            is_header = len(spaced) > 1 and all(kind_of_cell(cell) is Kind.TEXT for cell in spaced)
            cells = spaced if is_header and len(spaced) in (width, width - split_stamps) else cells
        repaired.append((line, cells))
    return repaired
