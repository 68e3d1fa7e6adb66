"""Rows that come as Python values, from JSON Lines or a database, as Arrow columns."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from nbtorch.errors import DataError
from nbtorch.reading.capacity import check_columns
from nbtorch.reading.layout.header import distinct_names
from nbtorch.reading.read_report import Cells, FileReport


def as_column(values: Sequence[Any] | pd.Series) -> pa.Array:
    """Typed values if they share a type, and otherwise their text."""
    try:
        column = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        column = pa.array([None if value is None else str(value) for value in values], pa.string())
    return plain_column(column)


def plain_column(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Arrow has several types for text; the reader knows one."""
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        column = plain_column(column.dictionary).take(column.indices)
    if column.type in (pa.string(), pa.large_string(), pa.string_view()):
        return column.cast(pa.string()).fill_null("")
    return column


def json_record(line: str) -> dict[str, Any] | None:
    """The object on a line, with nested keys joined by points; None if the line is no whole object."""
    try:
        record = json.loads(line)
        return dict(_flat(record)) if isinstance(record, dict) else None
    except (ValueError, RecursionError):
        return None


def _flat(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def json_cells(blocks: Callable[[], Iterable[tuple[int, str]]], file: FileReport) -> Iterator[Cells]:
    """The rows of a JSON Lines file. It is read twice, since a key may first come on its last line."""
    file.form["format"] = "JSON Lines"
    keys: dict[str, Any] = {}
    for _, block in blocks():
        for text in block.split("\n"):
            keys |= json_record(text) or {}
        check_columns(len(keys), file.name)
    if not keys:
        raise DataError(
            f"{file.name} holds JSON, but not one object on each line. Export it as JSON Lines or CSV."
        )
    names = distinct_names(list(keys), file)
    for first, block in blocks():
        records = {}
        for line, text in enumerate(block.split("\n"), first):
            if (record := json_record(text)) is not None:
                records[line] = record
            elif text.strip():
                file.skip(line, "is not a whole JSON object")
        columns = [as_column([record.get(key) for record in records.values()]) for key in keys]
        yield Cells(dict(zip(names, columns, strict=True)), pd.Index(list(records), dtype="int64"))
