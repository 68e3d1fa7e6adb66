"""An event: one stretch of alarm, with the sensors that show it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from nbtorch.results.symptoms import Symptom

EVENT_GAP = 10
"""Alarms with at most this many quiet rows between them are one event."""

MOST_SENSORS = 5
"""The most sensors that one event lists."""


class Place(NamedTuple):
    """Where in a plant of components something was found. `origin` is `internal` or `incoming`."""

    component: str
    relation: str
    origin: str | None = None


class PatternMatch(NamedTuple):
    """The labelled event that an event resembles most. `pattern` is `new` if that is too little."""

    pattern: str
    similarity: float
    nearest: str | None


class Length(NamedTuple):
    """How long something lasted. `seconds` is NaN for data without times."""

    rows: float
    seconds: float


@dataclass(frozen=True, kw_only=True)
class Event:
    """One stretch of alarm.

    Attributes:
        number: Its place among the events of the record, from 0.
        run: The name of its run, if the runs have names.
        start: The time or label of its first alarmed row; `end` is that of its last.
        since: When the change most likely began.
        first_row: The position of `start` in the whole record; `last_row` is that of `end`.
        seconds: From `start` to `end`.
        fault_length: From `since` to the end of the deviation, which the alarm may outlast.
        peak: The highest score.
        symptoms: What the sensors show, the most telling first.
        deviations: The mean of `observed - expected`, for each of the `named` symptoms.
    """

    number: int
    run: Any
    start: Any
    end: Any
    since: Any
    first_row: int
    last_row: int
    seconds: float
    fault_length: Length
    peak: float
    symptoms: tuple[Symptom, ...]
    deviations: tuple[float, ...]
    match: PatternMatch | None = None
    place: Place | None = None

    @property
    def rows(self) -> int:
        """The number of rows from its first alarm to its last."""
        return self.last_row - self.first_row + 1

    @property
    def named(self) -> tuple[Symptom, ...]:
        """The symptoms that it lists."""
        return self.symptoms[:MOST_SENSORS]

    @property
    def leader(self) -> Symptom:
        """The most telling symptom."""
        return self.symptoms[0]

    @property
    def sensors(self) -> list[str]:
        """The names of the sensors that it lists."""
        return [symptom.sensor.name for symptom in self.named]
