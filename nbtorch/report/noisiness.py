"""Whether nearly all sensors got noisier at once. Plants seldom do, but a change of export does."""

from typing import Any

import numpy as np

from nbtorch.numerics.roughness import roughness
from nbtorch.results.scored import ScoredRows
from nbtorch.results.sensor_facts import SensorFacts

_FEWEST_ROWS = 30
_FEWEST_SENSORS = 3  # Two may share one loose cable.
_NOISIER = 1.3  # Times the healthy jitter. The process's own bends are in both exports, and dilute the rise.
_NEARLY_ALL = 0.75
_FURTHEST = 5.0  # In healthy jitters. A row counts for no more, so that a few spikes are not noise.
_MOST_ROWS_AT_ONCE = 5000


class Noisiness:
    """Each sensor's jitter in the alarmed rows, beside its healthy jitter, gathered chunk by chunk."""

    def __init__(self, about: dict[str, Any]) -> None:
        usual = np.array([SensorFacts.of(name, about).roughness for name in about["sensors"]], dtype=float)
        self._usual = np.where(usual > 0, usual, np.nan)
        self._total = np.zeros(len(usual))
        self._count = np.zeros(len(usual))

    def feed(self, rows: ScoredRows) -> None:
        """Take the next rows."""
        alarms = np.flatnonzero(rows.scores["alarm"].to_numpy()[2:])
        alarms = alarms[:: len(alarms) // _MOST_ROWS_AT_ONCE + 1]
        threes = rows.observed.to_numpy()[alarms + np.arange(3)[:, None]]
        ratios = (roughness(threes, threes)[0] / self._usual**2).clip(max=_FURTHEST**2)
        self._total += np.nansum(ratios, axis=0)
        self._count += np.isfinite(ratios).sum(0)

    def is_general(self) -> bool:
        """Whether nearly all sensors that have any jitter have much more of it than in training."""
        is_known = self._count >= _FEWEST_ROWS
        noisier = int((self._total > _NOISIER**2 * self._count)[is_known].sum())
        return noisier >= max(_FEWEST_SENSORS, _NEARLY_ALL * is_known.sum())
