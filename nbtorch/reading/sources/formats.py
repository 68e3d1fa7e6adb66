"""From a file of any format to stretches of raw cells."""

import lzma
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.ipc
import pyarrow.parquet

from nbtorch.errors import DataError
from nbtorch.reading.capacity import check_columns, check_rows
from nbtorch.reading.layout.dialect import find_layout, split_rows
from nbtorch.reading.layout.header import TOP_ROWS, Header, distinct_names, find_header
from nbtorch.reading.layout.rows import cells_from_rows, holds_only_data, without_totals
from nbtorch.reading.options import Options
from nbtorch.reading.read_report import Cells, FileReport
from nbtorch.reading.sources.decoding import SAMPLE_BYTES, find_encoding, text_blocks, without_marks
from nbtorch.reading.sources.files import kind_of, open_bytes
from nbtorch.reading.sources.labview import SIGNATURE, labview_cells
from nbtorch.reading.sources.records import json_cells, plain_column
from nbtorch.reading.sources.workbooks import WORKBOOKS, sheet_rows

_CELLS_AT_A_TIME = 1_000_000
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, UnicodeError, pa.ArrowException)


def read_cells(file: FileReport, options: Options) -> Iterator[Cells]:
    """Yield the rows of a file, a bounded number at a time, and record its form in `file`."""
    try:
        kind = file.form["format"] = "table" if file.batches else kind_of(file.path)
        if file.batches or kind in ("parquet", "arrow"):
            stretches = _typed_cells(file.batches() if file.batches else _stored_batches(file, kind), file)
        elif kind in WORKBOOKS:
            stretches = _workbook_cells(file, kind, options)
        else:
            stretches = _text_cells(file, kind, options)
        yield from (cells for cells in stretches if len(cells.lines))
    except PermissionError:
        raise DataError(
            f"{file.path} cannot be read. Check its permissions, and close it elsewhere."
        ) from None
    except _DAMAGE as error:
        raise DataError(f"{file.name} is damaged or cut short ({error}). Copy or export it again.") from None


def _text_cells(file: FileReport, kind: str, options: Options) -> Iterator[Cells]:
    with open_bytes(file.path, kind) as stream:
        sample = stream.read(SAMPLE_BYTES)
    encoding, guessed = find_encoding(sample, options.encoding, file.name)
    file.form["encoding"] = encoding
    file.encoding_is_a_guess = guessed

    def blocks() -> Iterator[tuple[int, str]]:
        with open_bytes(file.path, kind) as stream:
            yield from text_blocks(stream, encoding, file.name)

    start = without_marks(sample[:200].decode(encoding, "ignore")).lstrip()
    if start.startswith(SIGNATURE):
        return labview_cells(blocks(), file)
    return (
        json_cells(blocks, file) if re.match(r'\{\s*"', start) else _delimited_cells(blocks(), file, options)
    )


def _delimited_cells(
    blocks: Iterable[tuple[int, str]], file: FileReport, options: Options
) -> Iterator[Cells]:
    header = None
    rows = 0
    for line, block in blocks:
        if header is None:
            top = block.split("\n", TOP_ROWS + (options.header or 0))[:-1]
            if (header := find_layout(top, options, file)) is None:
                return
            line = header.first_line
            block = block.split("\n", header.first_line - 1)[-1]
        separator = str(file.separator)
        cells = _split_in_bulk(block, line, separator, header)
        if cells is None:
            cells = cells_from_rows(split_rows(block.split("\n"), line, separator), header, file)
        rows += len(cells.lines)
        if file.n_skipped > rows + TOP_ROWS:
            file.check_skipped(rows)
        yield without_totals(cells, file)


def _split_in_bulk(block: str, line: int, separator: str, header: Header) -> Cells | None:
    """Split a block with Arrow, if every line of it is a sound row."""
    if len(separator) > 1 or f'{separator} "' in block:
        return None
    width = block.count(separator, 0, block.find("\n")) + 1 if '"' not in block else len(header.names)
    spare = [f"\0{position}" for position in range(len(header.names), width)][:8]  # Trailing separators.
    names = header.names + spare
    data = block.rstrip("\n").encode() + b"\n"
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=names, block_size=len(data) + 1, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != data.count(b"\n") or any(table[name].unique().to_pylist() != [""] for name in spare):
        return None
    columns = {name: table[name].combine_chunks() for name in header.names}
    cells = Cells(columns, pd.RangeIndex(line, line + len(table)))
    return cells if holds_only_data(cells, header) else None


def _stored_batches(file: FileReport, kind: str) -> Iterator[pa.RecordBatch]:
    if kind == "arrow":
        with pyarrow.ipc.open_file(file.path) as stored:
            yield from map(stored.get_batch, range(stored.num_record_batches))
        return
    with pyarrow.parquet.ParquetFile(file.path, pre_buffer=False, buffer_size=2**16) as parquet:
        check_columns(width := parquet.metadata.num_columns, file.name)
        check_rows(parquet.metadata.num_rows, file.name)
        yield from parquet.iter_batches(_CELLS_AT_A_TIME // max(width, 1), use_threads=False)


def _typed_cells(batches: Iterable[pa.RecordBatch], file: FileReport) -> Iterator[Cells]:
    line = 1
    for batch in batches:
        check_columns(batch.num_columns, file.name)
        columns = zip(distinct_names(batch.schema.names, file), map(plain_column, batch.columns), strict=True)
        yield Cells(dict(columns), pd.RangeIndex(line, line + len(batch)))
        line += len(batch)


def _workbook_cells(file: FileReport, kind: str, options: Options) -> Iterator[Cells]:
    rows = sheet_rows(file, kind, options.sheet)
    top = list(islice(rows, TOP_ROWS + (options.header or 0)))
    width = max((len(cells) for _, cells in top), default=0)
    # A sheet stores no empty cells at the end of a row, and a table need not start in its first column.
    margin = min((next(at for at, cell in enumerate(cells) if cell) for _, cells in top), default=0)
    rows = ((line, (cells + [""] * (width - len(cells)))[margin:]) for line, cells in chain(top, rows))
    top = list(islice(rows, len(top)))
    if (header := find_header(top, options.header, file)) is None:
        return
    body = (row for row in chain(top, rows) if row[0] >= header.first_line)
    while stretch := list(islice(body, _CELLS_AT_A_TIME // width)):
        yield without_totals(cells_from_rows(stretch, header, file), file)
