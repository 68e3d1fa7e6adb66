"""Whether the runs of a training table are batches that follow the same profile."""

import numpy as np
import pandas as pd

from nbtorch.data.runs import Clock, steps_of, time_index
from nbtorch.errors import DataError, warn
from nbtorch.signals.batch_profile import FEWEST_BATCHES, BatchProfile, follow_one_course

_LENGTHS_DIFFER = 2  # Runs that differ more than twofold in length, the odd ones aside, share no clock.


def find_profile(
    frame: pd.DataFrame, readings: np.ndarray, columns: list[int], clock: Clock, is_asked: bool
) -> BatchProfile | None:
    """The course of these `columns` of the readings. Unless it `is_asked` for, the data must show one."""
    runs, ages = _runs_and_ages(frame.index, clock)
    if runs[-1] + 1 < FEWEST_BATCHES or not columns:
        if is_asked:
            raise DataError(
                f"batches=true needs a measured sensor and at least {FEWEST_BATCHES} batches, and these data "
                f"have {runs[-1] + 1}. Name the column that tells them apart in data.run."
            )
        return None
    if not is_asked:
        shortest, longest = np.quantile(np.bincount(runs), [0.1, 0.9])
        is_alike = longest <= _LENGTHS_DIFFER * shortest and follow_one_course(readings[:, columns], ages)
        if not is_alike or _overlap(frame.index, runs):
            return None
        warn(
            f"The {runs[-1] + 1} runs share one profile, so they were taken as batches: each reading is "
            "judged against the same moment of the others. To settle it, set batches=true or batches=false."
        )
    return BatchProfile().fit(readings, ages, columns)


def _runs_and_ages(index: pd.Index, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    """The number of each row's batch, and how many rows ago that began. Without names, gaps part them."""
    starts = clock.starts(index)
    strides = np.ones(len(index))
    if isinstance(index, pd.MultiIndex):
        strides[starts] += [clock.missed(step) for step in steps_of(index)[starts]]
        starts = np.diff(index.codes[0], prepend=index.codes[0][0]) != 0
    runs = np.cumsum(starts)
    elapsed = np.cumsum(strides)
    return runs, (elapsed - elapsed[np.searchsorted(runs, runs)]).astype(np.int64)


def _overlap(index: pd.Index, runs: np.ndarray) -> bool:
    """Whether runs went on side by side, as machines do. Those share their weather, not a course."""
    if (times := time_index(index)) is None:
        return False
    spans = pd.Series(times).groupby(runs).agg(["min", "max"]).sort_values("min")
    return bool((spans["min"] < spans["max"].shift()).mean() > 0.5)
