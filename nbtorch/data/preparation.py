"""From a user's table to a healthy record: choosing the columns, and refusing what cannot be learned."""

import numpy as np
import pandas as pd

from nbtorch.data.columns import LARGEST_VALUE, MAX_COLUMNS, is_numeric, locate, numeric_values
from nbtorch.errors import ConfigError, DataError, listed, warn

FEWEST_ROWS = 30


def choose_columns(frame: pd.DataFrame, target: list[str], inputs: list[str]) -> tuple[list[str], list[str]]:
    """The sensors and the inputs, as the table spells them.

    With no target, every other usable column is a sensor. With a target and no inputs, every other
    usable column is an input.
    """
    if frame.shape[1] > MAX_COLUMNS:
        raise DataError(f"{frame.shape[1]:,} columns are more than the {MAX_COLUMNS:,} allowed. Choose some.")
    names = [str(name) for name in frame.columns]
    target = [names[p] for p in locate(list(dict.fromkeys(target)), names)]
    inputs = [names[p] for p in locate(list(dict.fromkeys(inputs)), names)]
    if both := [name for name in target if name in inputs]:
        raise ConfigError(f"{listed(both)} cannot be both a target and an input.")
    if not (target and inputs):
        others = _usable(frame.loc[:, [name not in target + inputs for name in names]])
        target, inputs = (target, others) if target else (others, inputs)
    if not target:
        raise DataError("No numeric column is left to monitor. `nbtorch inspect` shows how a file was read.")
    return target, inputs


def training_values(frame: pd.DataFrame, columns: list[str]) -> np.ndarray:
    """The columns as an array [T, n], checked for what would ruin a fit."""
    if len(frame) < FEWEST_ROWS:
        raise DataError(
            f"{len(frame)} rows are too few to learn from. Give at least {FEWEST_ROWS}, better thousands."
        )
    values = numeric_values(frame, columns)
    names = np.array(columns, dtype=object)
    if (empty := np.isnan(values).all(0)).any():
        raise DataError(f"There are no values in {listed(names[empty])}. Choose other columns.")
    largest = np.maximum(np.nanmax(values, 0), -np.nanmin(values, 0))
    if (huge := largest > LARGEST_VALUE).any():
        raise DataError(
            f"Values as large as {largest.max():.3g} in {listed(names[huge])} cannot be measurements. "
            "If they mark bad readings, declare them in data.sentinels; otherwise rescale the column."
        )
    return values


def _usable(frame: pd.DataFrame) -> list[str]:
    kept: list[str] = []
    dropped: dict[str, list[str]] = {}
    for name, column in frame.items():
        if column.isna().all():
            dropped.setdefault("without values", []).append(str(name))
        elif not is_numeric(column):
            dropped.setdefault("that are not numeric", []).append(str(name))
        else:
            kept.append(str(name))
    for reason, names in dropped.items():
        if len(frame):
            warn(f"Left out columns {reason}: {listed(names)}.")
    return kept
