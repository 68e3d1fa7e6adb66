"""Whatever a user hands the reader, as something that can be read more than once."""

import codecs
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.feather

from nbtorch.data.runs import arrow_table
from nbtorch.errors import ConfigError
from nbtorch.reading.options import Options
from nbtorch.reading.read_report import FileReport
from nbtorch.reading.sources.database import query_batches
from nbtorch.reading.sources.files import find_files
from nbtorch.reading.sources.records import as_column

_BYTES_AT_A_TIME = 2**22
_ROWS_AT_A_TIME = 50_000


@contextmanager
def opened(source: Any, options: Options) -> Iterator[list[FileReport]]:
    """The files of a source. An open file or a query is read once, into a temporary folder."""
    if options.url is not None and source is not None:
        raise ConfigError("Give data.path or data.url, not both.")
    table = _from_pandas(source) if isinstance(source, pd.DataFrame) else arrow_table(source)
    if table is not None:
        yield [FileReport(Path("the table"), partial(table.to_batches, _ROWS_AT_A_TIME))]
    elif options.url is None and not hasattr(source, "read"):
        yield [FileReport(file) for file in find_files(source)]
    else:
        with tempfile.TemporaryDirectory(prefix="nbtorch-") as folder:
            yield [_copied(source, Path(folder)) if options.url is None else _fetched(options, Path(folder))]


def _from_pandas(frame: pd.DataFrame) -> pa.Table:
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(names=frame.index.name or "time" if frame.index.nlevels == 1 else None)
    return pa.table([as_column(column) for _, column in frame.items()], [str(name) for name in frame.columns])


def _copied(stream: IO[Any], folder: Path) -> FileReport:
    name = getattr(stream, "name", None)
    path = folder / ((isinstance(name, str) and Path(name).name.strip("<>")) or "the open file")
    with path.open("wb") as copy:
        while block := stream.read(_BYTES_AT_A_TIME):
            if isinstance(block, str):  # It is decoded already, and the mark overrules data.encoding.
                block = (b"" if copy.tell() else codecs.BOM_UTF8) + block.encode(errors="replace")
            copy.write(block)
    return FileReport(path)


def _fetched(options: Options, folder: Path) -> FileReport:
    """A file for each chunk, since the types of an SQLite column may change along it."""
    chunks: list[Path] = []
    for batch in query_batches(str(options.url), str(options.query)):
        chunks.append(folder / str(len(chunks)))
        pyarrow.feather.write_feather(pa.table(batch), chunks[-1])

    def batches() -> Iterator[pa.RecordBatch]:
        for chunk in chunks:
            yield from pyarrow.feather.read_table(chunk, memory_map=False).to_batches()

    return FileReport(Path("the query's result"), batches)
