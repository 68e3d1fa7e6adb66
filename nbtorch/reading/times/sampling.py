"""Describe how a table was sampled, for the user."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nbtorch.data.runs import Clock, describe_duration, time_index

_UNEVEN = 0.2  # Months, and stamps rounded to a second, stay within this share of a period.
_GAPS_KEPT = 5


@dataclass(frozen=True)
class Sampling:
    """The time line of a table. Durations are in seconds.

    Attributes:
        longest_gaps: The time before each of the longest gaps, and its length.
        n_uneven: Steps that are not gaps, yet differ from the period.
    """

    first: pd.Timestamp
    last: pd.Timestamp
    period: float
    n_gaps: int
    longest_gaps: list[tuple[pd.Timestamp, float]]
    n_uneven: int

    @classmethod
    def of(cls, index: pd.Index, cuts: Sequence[int] = ()) -> "Sampling | None":
        """Measure an ordered index by the clock that models use; None if it has no steps in time.

        Args:
            cuts: The times, in nanoseconds, of rows before which no gap is counted.
        """
        times = time_index(index)
        clock = Clock.of(index)
        if times is None or clock.period is None:
            return None
        steps = np.diff(times.as_unit("us").asi8) / 1e6
        if isinstance(index, pd.MultiIndex):
            steps[np.diff(index.codes[0]) != 0] = clock.period
        if cuts:
            steps[np.isin(times.as_unit("ns").asi8[1:], cuts)] = clock.period
        gaps = np.flatnonzero(clock.breaks_at(steps))
        longest = gaps[np.argsort(-steps[gaps], kind="stable")[:_GAPS_KEPT]]
        n_uneven = np.count_nonzero(np.abs(steps - clock.period) > _UNEVEN * clock.period) - len(gaps)
        longest_gaps = [(times[row], float(steps[row])) for row in longest]
        return cls(times.min(), times.max(), clock.period, len(gaps), longest_gaps, int(n_uneven))

    def remark(self) -> str:
        """What the user should be told; nothing if the sampling is even."""
        faults = []
        if self.n_gaps:
            gaps = "1 gap of" if self.n_gaps == 1 else f"{self.n_gaps:,} gaps of up to"
            faults.append(f"{gaps} {describe_duration(self.longest_gaps[0][1])}, which no lag will span")
        if self.n_uneven:
            steps = "1 uneven step" if self.n_uneven == 1 else f"{self.n_uneven:,} uneven steps"
            faults.append(f"{steps}, which data.resample would even out")
        return (
            f"Sampled every {describe_duration(self.period)}, with {', and '.join(faults)}." if faults else ""
        )
