"""Below the header: tell rows of data from comments, repeated headers, totals and damaged lines."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nbtorch.data.columns import folded
from nbtorch.errors import DataError
from nbtorch.reading.layout.header import Header, Row, filled_width, has_number, is_comment
from nbtorch.reading.read_report import Cells, FileReport
from nbtorch.signals.vocabulary import SUMMARIES


def is_data(row: Row, header: Header, file: FileReport) -> bool:
    """Whether a row is data. One that is damaged is recorded in `file`."""
    line, cells = row
    width = len(header.names)
    filled = filled_width(cells)
    if not filled or (is_comment(cells[0]) and not (len(cells) >= width > 1 and has_number(cells))):
        return False
    if _repeats_header(cells, header, line, file):
        return False
    if len(cells) < width or filled > width:
        file.skip(
            line,
            f"has {filled} cells, not {width}"
            if filled > width
            else f"has only {len(cells)} of {width} cells",
        )
        return False
    return True


def _repeats_header(cells: Sequence[str], header: Header, line: int, file: FileReport) -> bool:
    if not header.rows or folded(cells[0]) not in header.first_cells:
        return False
    written = _key(cells)
    if written in map(_key, header.rows):
        return True
    names = set(_key(header.rows[0])) - {""}
    if len(names & set(written)) > len(names) / 2:
        raise DataError(
            f"Line {line} of {file.name} starts another table, with other columns or another order. "
            "Put each table in a file of its own."
        )
    return False


def _key(cells: Sequence[str]) -> list[str]:
    return [folded(cell) for cell in cells[: filled_width(cells)]]


def cells_from_rows(rows: Iterable[Row], header: Header, file: FileReport) -> Cells:
    """Gather the rows that are data into columns of text."""
    kept = [row for row in rows if is_data(row, header, file)]
    columns = zip(*(cells for _, cells in kept), strict=False) if kept else [()] * len(header.names)
    arrays = {
        name: pa.array(column, pa.string()) for name, column in zip(header.names, columns, strict=False)
    }
    return Cells(arrays, pd.Index([line for line, _ in kept], dtype=np.int64))


def holds_only_data(cells: Cells, header: Header) -> bool:
    """Whether rows that were split in bulk are free of empty rows, comments and repeated headers."""
    columns = list(cells.columns.values())
    leading = pc.unique(columns[0].filter(pc.match_substring_regex(columns[0], r"^\s*[^\d\s+-]")))
    if any(is_comment(cell) or folded(cell) in header.first_cells for cell in leading.to_pylist()):
        return False
    blank = np.arange(len(cells.lines))
    for column in columns:
        is_blank = pc.equal(pc.utf8_trim_whitespace(column.take(blank)), "")
        blank = blank[is_blank.to_numpy(zero_copy_only=False)]
        if not len(blank):
            return True
    return False


def without_totals(cells: Cells, file: FileReport) -> Cells:
    """Drop closing rows such as Total and Average, which spreadsheets add under the data."""
    first = next(iter(cells.columns.values()))
    end = len(first)
    while end and str(first[end - 1].as_py()).strip(" :").lower() in SUMMARIES:
        end -= 1
    if end == len(first) or not end or pc.any(pc.is_in(first[:end], first[end:])).as_py():
        return cells
    file.remarks["totals"] = f"The totals from line {cells.lines[end]} of {file.name} were left out."
    return cells.take(np.arange(end))
