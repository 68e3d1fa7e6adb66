"""LabVIEW measurement files (.lvm): segments of rows, each under a header that gives its start and step."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from nbtorch.errors import DataError
from nbtorch.reading.layout.header import distinct_names
from nbtorch.reading.read_report import Cells, FileReport

SIGNATURE = "LabVIEW Measurement"
_ROWS_AT_A_TIME = 50_000


def labview_cells(blocks: Iterable[tuple[int, str]], file: FileReport) -> Iterator[Cells]:
    """The rows of all segments, with a `time` from each one's start and its X values or `Delta_X`."""
    file.form["format"] = "LabVIEW"
    fields: dict[str, list[str]] = {}
    names: list[str] = []
    rows: list[tuple[int, list[str]]] = []
    separator = ""
    done = 0
    is_special = False
    for first, block in blocks:
        for line, text in enumerate(block.split("\n"), first):
            separator = separator or ("," if text.startswith(f"{SIGNATURE},") else "\t")
            cells = [cell.strip() for cell in text.split(separator)]
            is_header = cells[0][:1].isalpha() or cells[0].startswith("*")
            if rows and (is_header or len(rows) == _ROWS_AT_A_TIME):
                yield _segment(rows, names, fields, done, file)
                rows, done = [], done + len(rows)
            if cells[0] in ("***Start_Special***", "***End_Special***"):
                is_special = "Start" in cells[0]
            elif is_special or not any(cells):
                continue
            elif cells[0] == "X_Value":
                names = cells
            elif is_header:
                fields[cells[0]] = cells[1:]
                done = 0 if cells[0] in ("Time", "X0") else done
            elif names:
                rows.append((line, cells))
    if rows:
        yield _segment(rows, names, fields, done, file)


def _segment(
    rows: list[tuple[int, list[str]]],
    names: list[str],
    fields: dict[str, list[str]],
    done: int,
    file: FileReport,
) -> Cells:
    def field(key: str) -> str:
        return next(filter(None, fields.get(key, [])), "").replace(",", ".")

    def column(at: int) -> list[str]:
        return [cells[at].replace(",", ".") if at < len(cells) else "" for _, cells in rows]

    channels = [at for at, name in enumerate(names) if name not in ("X_Value", "Comment", "")]
    columns = {}
    for at, name in zip(channels, distinct_names([names[at] for at in channels], file), strict=True):
        columns[name] = pa.array(column(at), pa.string())
        file.units[name] = "".join(fields.get("Y_Unit_Label", [])[at - 1 : at])
    if len(set(filter(None, fields.get("Delta_X", [])))) > 1:
        raise DataError(f"The channels of {file.name} have different rates. Write a file for each rate.")
    try:
        start = pd.Timestamp(
            f"{field('Date')} {re.sub(r'([.][0-9]{6})[0-9]+', lambda m: m[1], field('Time'))}"
        )
        seconds: np.ndarray
        if all(written := column(0)):
            seconds = np.array(written, dtype=float) - float(field("X0") or 0)
        else:
            seconds = (done + np.arange(len(rows), dtype=float)) * float(field("Delta_X"))
        times = start + pd.to_timedelta(np.round(seconds * 1e6), "us")
    except (ValueError, OverflowError):
        raise DataError(
            f"The rows from line {rows[0][0]} of {file.name} have no readable Date, Time and Delta_X or "
            "X_Value. Write the file again with a header."
        ) from None
    return Cells({"time": pa.array(times)} | columns, pd.Index([line for line, _ in rows]))
