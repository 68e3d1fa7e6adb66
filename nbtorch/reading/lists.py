"""The short lists that users keep in a spreadsheet: the sensor sheet, and periods to exclude."""

import csv
import io
import os
import re
from pathlib import Path

from nbtorch.errors import ConfigError, listed
from nbtorch.reading.read_report import FileReport
from nbtorch.reading.sources.decoding import ON_BAD_BYTE, find_encoding, without_marks
from nbtorch.reading.sources.files import kind_of
from nbtorch.reading.sources.workbooks import WORKBOOKS, sheet_rows
from nbtorch.signals.vocabulary import squeezed


def read_list(
    path: str | os.PathLike[str], option: str, keys: tuple[str, ...]
) -> tuple[list[tuple[int, dict[str, str]]], str | None]:
    """The line and the cells of each row, by lower-case heading; and the separator, if it is a text file.

    The header is the first row that has one of `keys`.
    """
    file = FileReport(Path(path).expanduser())
    try:
        if (kind := kind_of(file.path)) in WORKBOOKS:
            rows = list(sheet_rows(file, kind, 0))
        else:
            content = file.path.read_bytes()
            text = without_marks(content.decode(find_encoding(content, None, file.name)[0], ON_BAD_BYTE))
            head = (line for line in text.splitlines() if set(keys) & set(re.findall(r"\w+", line.lower())))
            file.separator = max(",;\t|", key=max(head, key=_count_marks, default="").count)
            reader = csv.reader(io.StringIO(text, newline=None), delimiter=file.separator)
            rows = [(reader.line_num, cells) for cells in reader]
    except (OSError, csv.Error) as error:
        raise ConfigError(f"{option} names {path}, which cannot be read: {error}") from None
    start = next((at for at, (_, cells) in enumerate(rows) if set(keys) & set(map(squeezed, cells))), None)
    if start is None:
        raise ConfigError(f"{option} names {path}, which has no column {listed(keys[:1])}. Add a header.")
    headings = [squeezed(cell) for cell in rows[start][1]]
    for line, cells in rows[start + 1 :]:
        if any(cell.strip() for cell in cells[len(headings) :]) and file.separator:
            raise ConfigError(f"Line {line} of {path} has more cells than its header. Put text in quotes.")
    filled = [(line, cells) for line, cells in rows[start + 1 :] if any(map(str.strip, cells))]
    return [
        (line, dict(zip(headings, map(_text, cells), strict=False))) for line, cells in filled
    ], file.separator


def _count_marks(line: str) -> int:
    return len(re.findall(r"\w\W*[,;\t|]\W*\w", line))


def _text(cell: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from taking it for a formula."""
    return re.sub(r"^'(?=[=+@-])", "", cell.strip())
