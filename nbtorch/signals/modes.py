"""Modes, such as a recipe or RUN and STOP, as numbers that are the same in every file."""

import math
import zlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from nbtorch.data.columns import folded

MOST_MODES = 50
FIRST_TEXT_CODE = 2.0**32  # Above any number that a control system gives a mode.


@lru_cache(maxsize=4096)
def mode_code(mode: object) -> float:
    """A number stands for itself, and a text for its checksum, whatever its letter case and spaces."""
    if mode is None or mode is pd.NA or not (text := folded(mode)):
        return math.nan
    try:
        return float(mode)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return FIRST_TEXT_CODE + zlib.crc32(text.encode(errors="replace"))


def mode_codes(column: pd.Series) -> np.ndarray:
    """The code of each row; NaN where there is no mode."""
    rows, modes = pd.factorize(column)
    return np.array([*map(mode_code, modes), math.nan])[rows]


def mode_names(column: pd.Series) -> dict[float, str]:
    """The modes of a column by their codes, the commonest first."""
    names: dict[float, str] = {}
    for mode, count in column.value_counts().items():
        if count and not math.isnan(code := mode_code(mode)):
            names.setdefault(code, mode.strip() if isinstance(mode, str) else f"{code:.15g}")
    return names


def with_codes(frame: pd.DataFrame, modes: Collection[str]) -> pd.DataFrame:
    """The table with codes in those of its columns that are named in `modes`."""
    if not modes:
        return frame
    wanted = set(map(folded, modes))
    frame = frame.copy(deep=False)
    for at, name in enumerate(frame.columns):
        if folded(name) in wanted and frame.dtypes.iloc[at] != np.float64:
            frame.isetitem(at, mode_codes(frame.iloc[:, at]))
    return frame


def numbered(values: np.ndarray, columns: Sequence[str], modes: Mapping[str, Iterable[float]]) -> np.ndarray:
    """Rows [T, columns] for a plot: each code becomes its place among `modes`, or -1 if it has none."""
    values = values.copy() if modes else values
    for at, name in enumerate(columns):
        if name in modes:
            places = pd.Index(list(modes[name])).get_indexer(values[:, at])
            values[:, at] = np.where(np.isnan(values[:, at]), np.nan, places)
    return values


def with_names(frame: pd.DataFrame, modes: Mapping[str, Mapping[float, str]]) -> pd.DataFrame:
    """The table with the names of `modes` in place of their codes. A code that has no name stays."""
    return frame.assign(
        **{name: frame[name].astype(object).replace(dict(own)) for name, own in modes.items()}
    )
