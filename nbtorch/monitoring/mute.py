"""Leaving sensors out of a run without retraining: to the monitor, they have no readings."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nbtorch.data.columns import as_names, folded, locate
from nbtorch.errors import ConfigError, DataError, listed


def muted_sensors(mute: str | Sequence[str] | None, sensors: Sequence[str]) -> list[str]:
    """The judged `sensors` that the user's names mean."""
    try:
        muted = [sensors[position] for position in sorted(set(locate(as_names(mute), sensors)))]
    except DataError:
        known = {folded(name) for name in sensors}
        wrong = [name for name in as_names(mute) if folded(name) not in known] or as_names(mute)
        raise ConfigError(
            f"mute names {listed(wrong)}, but takes only sensors that are judged: {listed(sensors, 16)}."
        ) from None
    if len(muted) == len(sensors):
        raise ConfigError("mute names every sensor, which leaves nothing to judge. Keep at least one.")
    return muted


def without_readings(frame: pd.DataFrame, muted: Sequence[str], needed: Sequence[str]) -> pd.DataFrame:
    """`frame` with an empty column for each muted sensor, whether it had one or not.

    `needed` are all the monitor's columns, of which one may differ from a muted one in letter case alone.
    """
    if not muted:
        return frame
    names = {folded(name) for name in muted}
    others = set(needed) - set(muted)
    kept = frame.loc[:, [str(name) in others or folded(name) not in names for name in frame.columns]]
    kept = kept.copy()
    kept[list(muted)] = np.nan
    return kept
