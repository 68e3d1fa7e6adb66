"""A finding: one thing that is wrong, with the events or the instrument faults that show it."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from nbtorch.results.advisories import Advisory
from nbtorch.results.events import Event, Length, Place
from nbtorch.results.sensor_facts import SensorFacts

INSTRUMENT_FAULTS = ("dead", "stuck", "out_of_range")

_TREND_WEIGHTS = {"worsening": 1.5, "steady": 1.0, "easing": 0.75, "": 1.0}
_PAST_WEIGHT = 0.75  # What is over still needs a cause, but no longer a hurry.


@dataclass(frozen=True, kw_only=True)
class InstrumentFault:
    """A stretch of rows in which one column has one of the `INSTRUMENT_FAULTS`.

    Attributes:
        value: Its first reading there.
        seconds: How long the stretch lasted; NaN for data without times.
        needed: The rows that it takes to be a fault.
    """

    kind: str
    sensor: SensorFacts
    value: float
    start: Any
    end: Any
    first_row: int
    last_row: int
    seconds: float
    needed: int

    @property
    def rows(self) -> int:
        """The number of rows that it lasted."""
        return self.last_row - self.first_row + 1


@dataclass(frozen=True, kw_only=True)
class Finding:
    """Base of the findings. `wording.describe` gives the sentence of each subclass.

    Attributes:
        kind: The word by which the tables list it.
        sensors: The sensors that show it, the most telling first.
        start: The time or label at which it first showed; `end` is that at which it last did.
        length: The time for which it showed.
        first_row: With `last_row`, the positions of its whole history in the record.
        focus: The first and last row of the stretch that its sentence is about.
        ongoing: Whether it lasts to the end of the data.
        weight: Its size as a share of the sensor's range, from 0 to 1.
        share_of_record: The share of the scored rows in which it was there.
        events: The numbers of its events.
        size: Its deviation in the first sensor's units, if it has one.
        share_of_range: That deviation over the sensor's healthy range.
        trend: `worsening`, `easing` or `steady`; empty if that cannot be told.
    """

    kind: str
    sensors: list[str]
    start: Any
    end: Any
    length: Length
    first_row: int
    last_row: int
    focus: tuple[int, int]
    ongoing: bool
    weight: float
    share_of_record: float
    events: tuple[int, ...] = ()
    size: float = math.nan
    share_of_range: float = math.nan
    trend: str = ""
    place: Place | None = None

    @property
    def severity(self) -> float:
        """`100 * size * sqrt(share of the record) * trend`, to three digits.

        The score has no say. It measures how sure the monitor is, which can be very sure of very little.
        """
        urgency = _TREND_WEIGHTS[self.trend] * (1.0 if self.ongoing else _PAST_WEIGHT)
        return float(f"{100 * self.weight * math.sqrt(self.share_of_record) * urgency:.3g}")


@dataclass(frozen=True, kw_only=True)
class InstrumentFinding(Finding):
    """Some `instruments` that fail in the very same rows, and the `stretches` in which the first one did."""

    instruments: list[SensorFacts]
    stretches: list[InstrumentFault]

    @property
    def longest(self) -> InstrumentFault:
        """The stretch that its sentence is about."""
        return max(self.stretches, key=lambda fault: fault.rows)


class Development(NamedTuple):
    """How a finding has developed.

    Attributes:
        trend: `worsening`, `easing` or `steady`.
        early: Its size in the first third of its alarmed rows.
        late: Its size in the last third, or that of its advisory.
        measure: What those sizes are: a `deviation`, its `noise`, or the `peak` of a spike.
        by_rate: Whether it is worse for being in alarm more often, and not for being larger.
        is_from_one_event: Whether the sizes are those of a single shift, whose own sentence gives them.
    """

    trend: str
    early: float
    late: float
    measure: Literal["deviation", "noise", "peak"]
    by_rate: bool = False
    is_from_one_event: bool = False


class BetweenAlarms(NamedTuple):
    """What a finding's first sensor did outside its alarms.

    Attributes:
        far: The stretches in which it was far out of its range.
        advisory: The advisory that outlasted the last event, if there is one.
        has_alarm_ended: Whether the last event ended before the data did.
    """

    far: list[InstrumentFault]
    advisory: Advisory | None
    has_alarm_ended: bool


@dataclass(frozen=True, kw_only=True)
class EventFinding(Finding):
    """The events that one sensor leads, of which `first` is the earliest and `gravest` the most severe."""

    first: Event
    gravest: Event
    development: Development | None
    between_alarms: BetweenAlarms
