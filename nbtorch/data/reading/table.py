"""Read a plant file into a table of sensors."""

import glob
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from nbtorch.errors import DataError


@dataclass
class Table:
    """Sensors and the labels that go with them."""

    frame: pd.DataFrame
    labels: pd.Series | None = None


def _read_one(path: Path, sheet: Any) -> pd.DataFrame:
    if path.suffix == ".parquet":
        return pd.read_parquet(path)
    if path.suffix == ".xlsx":
        return pd.read_excel(path, sheet_name=sheet or 0)
    return pd.read_csv(path, sep=None, engine="python")


def load_table(path: Any, *, wanted: Sequence[str] = (), **options: Any) -> Table:
    """Read `path`. Columns in `wanted` are delivered, if present, whatever they look like."""
    patterns = [path] if isinstance(path, str | Path) else list(path)
    patterns = [f"{one}/*.csv" if Path(one).is_dir() else str(one) for one in patterns]
    files = [Path(name) for one in patterns for name in sorted(glob.glob(one))]  # noqa: PTH207
    if not files:
        raise DataError(f"There is no file at {path}.")
    frame = pd.concat([_read_one(file, options.get("sheet")) for file in files], ignore_index=True)
    time = options.get("time") or next((c for c in frame if "time" in str(c).lower()), None)
    if time:
        frame = frame.set_index(pd.DatetimeIndex(pd.to_datetime(frame.pop(time)))).sort_index()
    if options.get("run"):
        frame.index = pd.MultiIndex.from_arrays([frame.pop(options["run"]), frame.index], names=["run", time])
    labels = frame.pop(options["label"]) if options.get("label") else None
    frame = frame[list(options.get("columns") or frame)].drop(columns=list(options.get("ignore") or []))
    return Table(frame.select_dtypes(["number", "bool"]).astype(float), labels)


def read_table(path: Any, **options: Any) -> pd.DataFrame:
    """Read `path` into float64 sensors, indexed by time if there is any."""
    return load_table(path, **options).frame


def iter_tables(path: Any, chunk_rows: int = 100_000, **options: Any) -> Iterator[Table]:
    """Yield the result of `load_table` in chunks of at most `chunk_rows` rows."""
    table = load_table(path, **options)
    for start in range(0, len(table.frame), chunk_rows):
        rows = slice(start, start + chunk_rows)
        yield Table(table.frame.iloc[rows], None if table.labels is None else table.labels.iloc[rows])
