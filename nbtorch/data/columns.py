"""Finding a model's columns in a user's table, by name."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from nbtorch.errors import DataError, listed, nearest

MAX_COLUMNS = 10_000  # Far above what plants bring; a wider table is a mistake of layout.

LARGEST_VALUE = 1e30
"""Beyond this a reading is a historian's code, not a measurement, and its powers would overflow."""


def folded(name: object) -> str:
    """A name without the differences that exports introduce: letter case and spaces."""
    return "".join(str(name).casefold().split())


def as_names(names: str | Iterable[object] | None) -> list[str]:
    """One name, several or none, as a list."""
    if names is None:
        return []
    return [str(names)] if isinstance(names, str | int) else [str(name) for name in names]


def locate(wanted: Sequence[str], available: Iterable[Any]) -> list[int]:
    """The position of each wanted column: by its exact name, or else ignoring case and spaces."""
    names = [str(name) for name in available]
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    claimed = set(wanted)
    for position, name in enumerate(names):
        exact.setdefault(name, []).append(position)
        if name not in claimed:
            loose.setdefault(folded(name), []).append(position)
    matches = {name: exact.get(name) or loose.get(folded(name), []) for name in wanted}
    if missing := [name for name, found in matches.items() if not found]:
        spare = [name for name in names if name not in claimed]
        hint = nearest(missing[0], spare) if spare else f"They have only {listed(names)}."
        noun = "columns" if len(missing) > 1 else "column"
        raise DataError(f"The data lack the {noun} {listed(missing, 20)}. {hint}")
    for name, found in matches.items():
        if len(found) > 1:
            raise DataError(
                f"{name!r} matches several columns: {listed(names[p] for p in found)}. Rename one."
            )
    return [matches[name][0] for name in wanted]


def locate_trained(wanted: Sequence[str], available: Iterable[Any]) -> list[int]:
    """`locate` for the columns of a trained model, which the user cannot simply choose anew."""
    try:
        return locate(wanted, available)
    except DataError as error:
        raise DataError(
            f'{error} If a column has a new name, give "data.rename={{new_name:old_name}}". '
            "If a sensor is gone, add it as an empty column, or train without it."
        ) from None


def numeric_values(frame: pd.DataFrame, wanted: Sequence[str]) -> np.ndarray:
    """The wanted columns as a fresh float64 array [T, n]. Infinities become missing."""
    positions = locate(wanted, frame.columns.tolist())
    if all(dtype == np.float64 for dtype in frame.dtypes.tolist()):  # NumPy picks columns far quicker.
        values = frame.to_numpy()
        values = np.array(
            values if positions == list(range(frame.shape[1])) else values[:, positions], order="C"
        )
    else:
        values = _as_floats(frame.take(positions, axis=1))
    values[np.isinf(values)] = np.nan
    return values


def _as_floats(frame: pd.DataFrame) -> np.ndarray:
    if not any(dtype.kind in "mMc" for dtype in frame.dtypes):
        with suppress(TypeError, ValueError):
            return np.array(frame.to_numpy(dtype=np.float64, na_value=np.nan), order="C")
    text = [name for name, column in frame.items() if not is_numeric(column)]
    raise DataError(
        f"Not numeric: {listed(text)}. Read the file with nbtorch.read_table, which treats a "
        "historian's text as missing, or convert with pandas.to_numeric."
    )


def is_numeric(column: pd.Series) -> bool:
    """Whether a column holds real numbers or booleans, whatever its dtype."""
    return column.infer_objects().dtype.kind in "biuf"
