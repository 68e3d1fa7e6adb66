"""What a report needs of any number of scored rows, in bounded memory and with every peak kept."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from nbtorch.data.provenance import reading_warnings
from nbtorch.data.runs import time_index
from nbtorch.report.noisiness import Noisiness
from nbtorch.report.traces import blamed_sensors
from nbtorch.results.advisories import Advisory
from nbtorch.results.events import Event
from nbtorch.results.findings import Finding
from nbtorch.results.scored import ScoredRows

_MOST_BUCKETS = 2500  # Several to a pixel, so a thinned chart looks like the full one.
_SENSORS_KEPT = 32
_NARROWEST_GAP = 500  # A gap is drawn if it is wider than a chart divided by this.


class Digest:
    """Counts and thinned rows, gathered chunk by chunk.

    Attributes:
        about: The monitor's summary.
        scores: The rows kept, on their own index; `positions` says where each stood.
        observed: The first sensors, on the same rows.
        alarm_counts: For each sensor, the alarmed rows in which it led or exceeded the limit alone.
        flag_counts: For `exceeds`, `alarm` and each part's alarm, the rows in which it is set.
        findings, advisories: The ranked records, once all rows are in.
    """

    def __init__(self, about: dict[str, Any]) -> None:
        self.about = about
        self.rows = 0
        self.reading_warnings: dict[str, None] = {}
        self.states: Counter[str] = Counter()
        self.flag_counts: Counter[str] = Counter()
        self.alarm_counts = pd.Series(0, index=about["sensors"])
        self.missing_counts = pd.Series(0, index=about["sensors"])
        self.noisiness = Noisiness(about)
        self.scores = pd.DataFrame()
        self.observed = pd.DataFrame()
        self.events: list[Event] = []
        self.findings: list[Finding] = []
        self.advisories: list[Advisory] = []
        self.positions = np.empty(0, dtype=np.int64)

    def feed(self, rows: ScoredRows, events: list[Event]) -> None:
        """Take the next rows, and all events up to their end."""
        offset = self.rows
        self.events = events
        self.rows += len(rows.scores)
        self.reading_warnings |= dict.fromkeys(reading_warnings(rows.observed))
        self.states.update(rows.scores["state"].value_counts().to_dict())
        self.flag_counts.update(rows.scores.select_dtypes(bool).sum().to_dict())
        self.missing_counts += np.isnan(rows.observed.to_numpy()).sum(0)
        self.noisiness.feed(rows)
        self.alarm_counts += blamed_sensors(rows, self.about["limits"]["score"]).sum(0)

        scores = pd.concat([self.scores, rows.scores]) if offset else rows.scores
        observed = rows.observed.iloc[:, :_SENSORS_KEPT]
        observed = pd.concat([self.observed, observed]) if offset else observed
        positions = np.concatenate([self.positions, np.arange(offset, self.rows)])
        kept = self._worth_keeping(scores, positions)
        self.scores = scores.iloc[kept]
        self.observed = observed.iloc[kept]
        self.positions = positions[kept]

    @property
    def has_runs(self) -> bool:
        """Whether the rows belong to named runs."""
        return isinstance(self.scores.index, pd.MultiIndex)

    def abscissa(self, labels: pd.Index, positions: np.ndarray) -> np.ndarray:
        """Where rows go on a chart: at their wall-clock times or numbers if those run on, else in order."""
        if (times := self._times(labels)) is not None:
            return times.tz_localize(None).to_numpy()
        is_numbered = self.scores.index.dtype.kind in "iuf" and self.scores.index.is_monotonic_increasing
        return labels.to_numpy() if is_numbered else positions

    def gaps(self, labels: pd.Index, positions: np.ndarray) -> np.ndarray:
        """Which of these rows follow a gap in time that is wide enough to see."""
        times = self._times(labels)
        period = self.about["period_seconds"]
        if times is None or not period:
            return np.empty(0, dtype=int)
        steps = np.diff(times.as_unit("ns").asi8) / 1e9
        return np.flatnonzero(steps - 2 * period * np.diff(positions) > steps.sum() / _NARROWEST_GAP) + 1

    def _times(self, labels: pd.Index) -> pd.DatetimeIndex | None:
        times = time_index(self.scores.index)
        return time_index(labels) if times is not None and times.is_monotonic_increasing else None

    def _worth_keeping(self, scores: pd.DataFrame, positions: np.ndarray) -> np.ndarray:
        # Widths double, so that a bucket is always a union of earlier ones and its peak is still at hand.
        width = 2 ** max(int(np.ceil(np.log2(self.rows / _MOST_BUCKETS))), 0)
        states = pd.factorize(scores["state"])[0]
        columns = [scores[name].to_numpy() for name in self.about["limits"]]
        columns += [-scores["score"].to_numpy(), *(states == code for code in range(states.max() + 1))]
        return np.union1d(peaks(columns, positions // width), [0, len(positions) - 1])


def peaks(columns: list[np.ndarray], buckets: np.ndarray) -> np.ndarray:
    """The rows at which some column is highest within its bucket. Bucket numbers must not decrease."""
    edges = np.flatnonzero(np.diff(buckets, prepend=-1))
    sizes = np.diff(edges, append=len(buckets))
    found = []
    for column in columns:
        values = np.where(np.isnan(column), -np.inf, column)
        at_peak = np.flatnonzero(values == np.repeat(np.maximum.reduceat(values, edges), sizes))
        found.append(at_peak[np.searchsorted(at_peak, edges)])
    return np.unique(np.concatenate(found))
