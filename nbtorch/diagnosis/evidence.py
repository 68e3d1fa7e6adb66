"""What is kept of an event's rows, and of those that lead up to it."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nbtorch.numerics.buckets import Buckets, ratio
from nbtorch.numerics.roughness import roughness
from nbtorch.results.scored import ScoredRows
from nbtorch.results.sensor_facts import SensorFacts

CHANNELS = ("deviation", "share", "stuck", "roughness", "repeats", "observed")
"""The columns of a remembered row begin with these, one for each sensor. Then come the inputs and these:"""
ROW = -3
SCORE = -2
EXCEEDS = -1


def columns_of(channel: str, sensors: int) -> slice:
    """Where a channel lies in a remembered row."""
    return slice(CHANNELS.index(channel) * sensors, (CHANNELS.index(channel) + 1) * sensors)


class RecentRows:
    """The latest scored rows, as the `CHANNELS` of the evidence.

    Attributes:
        seen: How many rows there have been in all.
    """

    def __init__(self, sensors: list[SensorFacts]) -> None:
        self._sensors = sensors
        self.seen = 0
        self._labels = pd.Index([])
        self._values = np.empty((0, 0))

    def add(self, rows: ScoredRows, stuck: np.ndarray) -> None:
        """Take the next rows, and where [T, m] a sensor is known to be stuck in them."""
        observed = rows.observed.to_numpy()
        labels = rows.scores.index
        deviation = observed - rows.expected.to_numpy()
        readings = np.vstack([self._latest("observed", 2), observed])
        turns = {n: sensor.turn for n, sensor in enumerate(self._sensors) if sensor.is_angle}
        rough = roughness(readings, np.vstack([self._latest("deviation", 2), deviation]), turns)
        numbers = np.arange(1, len(observed) + 1)[:, None]
        changed_at = np.where(observed == readings[1:-1], -self._latest("repeats", 1), numbers)
        blocks = [
            deviation,
            np.nan_to_num(rows.contributions.to_numpy(), posinf=1e100),
            np.where(stuck, observed, np.nan),
            rough,
            numbers - np.fmax.accumulate(changed_at),
            observed,
            *([] if rows.inputs is None else [rows.inputs.to_numpy(float)]),
            np.column_stack(
                [self.seen + np.arange(len(labels)), rows.scores["score"], rows.scores["exceeds"]]
            ),
        ]
        kept = len(self._values)
        values = np.empty((kept + len(labels), sum(block.shape[1] for block in blocks)))
        values[:kept] = self._values.reshape(kept, values.shape[1])
        np.concatenate(blocks, axis=1, out=values[kept:])
        self._values = values
        self._labels = self._labels.append(labels) if self.seen else labels
        self.seen += len(labels)

    def keep(self, rows: int) -> None:
        """Forget all but the latest `rows`."""
        self._labels, self._values = self._labels[-rows:], self._values[-rows:].copy()

    def values(self, rows: np.ndarray) -> np.ndarray:
        """The remembered values of some rows, given by their position in the whole record."""
        return self._values[rows - self.seen]

    def labels(self, rows: Any) -> Any:
        """The label of a row, or of several, given by their position in the whole record."""
        return self._labels[rows - self.seen]

    def _latest(self, channel: str, rows: int) -> np.ndarray:
        latest = np.full((rows, len(self._sensors)), np.nan)
        if kept := min(rows, self.seen):
            latest[-kept:] = self._values[-kept:, columns_of(channel, len(self._sensors))]
        return latest


@dataclass(frozen=True)
class Channel:
    """One quantity over an event's alarmed rows, in a few buckets of time: each [buckets, columns]."""

    count: np.ndarray
    total: np.ndarray
    square: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def column(self, position: int) -> "Channel":
        """The channel of one column alone, with each part [buckets]."""
        return Channel(*(part[:, position] for part in vars(self).values()))

    def by_bucket(self) -> np.ndarray:
        """The mean in each bucket; NaN where there is no value."""
        return ratio(self.total, self.count)

    def mean(self, buckets: slice = slice(None)) -> np.ndarray:
        """The mean of each column over some buckets; NaN where there is no value."""
        return ratio(self.total[buckets].sum(0), self.count[buckets].sum(0))

    def root_mean_square(self, buckets: slice = slice(None)) -> np.ndarray:
        """The root mean square of each column over some buckets."""
        return np.sqrt(ratio(self.square[buckets].sum(0), self.count[buckets].sum(0)))


@dataclass(frozen=True)
class Evidence:
    """What is known of an event.

    Attributes:
        rows: How many were in alarm.
        deviation: `observed - expected`.
        share: The contributions to the score.
        stuck: The reading, in the rows where a sensor was known to be stuck.
        roughness: The terms of `numerics.roughness`.
        repeats: How often in succession the reading had come again.
        observed: The sensors, then the inputs.
        lead_up: The remembered rows before the first alarm. There may be none.
        changed_for: The number of those rows, at their end, in which the change had begun.
        newcomer: The sensor that began the event during a standing alarm, if one did.
    """

    rows: int
    deviation: Channel
    share: Channel
    stuck: Channel
    roughness: Channel
    repeats: Channel
    observed: Channel
    lead_up: np.ndarray
    changed_for: int
    newcomer: int | None

    @classmethod
    def of(cls, buckets: Buckets, sensors: int, lead_up: np.ndarray, newcomer: int | None) -> "Evidence":
        """Sort the buckets of an event's remembered rows into channels."""
        places = {name: columns_of(name, sensors) for name in CHANNELS}
        places["observed"] = slice(places["observed"].start, ROW)
        channels = {
            name: Channel(*(getattr(buckets, part.name)[:, place] for part in fields(Channel)))
            for name, place in places.items()
        }
        return cls(buckets.rows, **channels, lead_up=lead_up, changed_for=0, newcomer=newcomer)

    @property
    def sensors(self) -> int:
        """The number of judged sensors."""
        return self.share.count.shape[1]

    @cached_property
    def stuck_sensors(self) -> np.ndarray:
        """Whether a sensor was stuck for half the event, or flat all through it and found stuck in it.

        Shape: [m].
        """
        rows = self.stuck.count.sum(0)
        is_flat = np.fmin.reduce(self.observed.low) == np.fmax.reduce(self.observed.high)
        return (2 * rows >= self.rows) | (is_flat[: self.sensors] & (rows > 0))

    def first(self, buckets: int) -> "Evidence":
        """The beginning of the event alone."""
        channels: dict[str, Any] = {
            name: Channel(*(part[:buckets] for part in vars(getattr(self, name)).values()))
            for name in CHANNELS
        }
        return replace(self, rows=int(channels["share"].count[:, 0].sum()), **channels)

    def led_up(self, channel: str) -> np.ndarray:
        """A channel before the first alarm. Shape: [rows, m]."""
        return self.lead_up[:, columns_of(channel, self.sensors)]

    def before(self, channel: str, rows: int) -> np.ndarray:
        """A channel just before the change began. Shape: [at most `rows`, m]."""
        return self.led_up(channel)[: len(self.lead_up) - self.changed_for][-rows:]

    def ends(self) -> tuple[slice, slice]:
        """The buckets of the first quarter, and of the last."""
        quarter = max(len(self.share.count) // 4, 1)
        return slice(quarter), slice(-quarter, None)
