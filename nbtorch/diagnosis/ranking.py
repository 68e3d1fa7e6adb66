"""Findings: the events and instrument faults of the same sensors as one record each, the gravest first."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from nbtorch.diagnosis.deviation import trend
from nbtorch.results.advisories import ADVISORY_GAP, Advisory
from nbtorch.results.events import EVENT_GAP, Event, Length
from nbtorch.results.findings import (
    BetweenAlarms,
    Development,
    EventFinding,
    Finding,
    InstrumentFault,
    InstrumentFinding,
)
from nbtorch.results.sensor_facts import SensorFacts
from nbtorch.results.symptoms import Move, Shift, Stuck, Symptom

_INSTRUMENT_SIZE = 0.25  # A sensor that says nothing counts as one that is a quarter of its range off.
_FEWEST_FOR_TREND = 20  # Rows in alarm. The thirds of fewer differ by chance.
_FEWEST_FOR_RATE = 10  # Events. Fewer may bunch by chance.
_MORE_OFTEN = 3.0  # Times the rows in alarm, in the later half against the earlier.
_PAUSES_TO_END = 2  # Events that have stayed away for so many of their longest pauses have no trend.


class _Failure(NamedTuple):
    """Instruments that fail in the very same rows, as when a logger hangs, and the first one's stretches."""

    instruments: list[SensorFacts]
    stretches: list[InstrumentFault]

    def explains(self, event: Event) -> bool:
        """Whether an event is this failure, as the model sees it."""
        is_same_kind = event.leader.kind == self.stretches[0].kind
        is_same_sensor = any(event.leader.sensor.name == instrument.name for instrument in self.instruments)
        overlaps = any(
            f.first_row <= event.last_row and event.first_row <= f.last_row for f in self.stretches
        )
        return is_same_kind and is_same_sensor and overlaps


def rank_findings(
    events: Sequence[Event], faults: Sequence[InstrumentFault], advisories: Sequence[Advisory], rows: int
) -> list[Finding]:
    """The findings in a record of so many `rows`, the most severe first."""
    findings: list[Finding] = []
    unexplained = list(events)
    far: dict[str, list[InstrumentFault]] = {}
    leading = {event.leader.sensor.name for event in events}
    for failure in _failures(faults):
        name = failure.instruments[0].name
        if len(failure.instruments) == 1 and name in leading and failure.stretches[0].kind == "out_of_range":
            far[name] = failure.stretches  # That is what its events are about, between their alarms.
            continue
        explained = [event for event in unexplained if failure.explains(event)]
        unexplained = [event for event in unexplained if not failure.explains(event)]
        findings.append(_of_instruments(failure, explained, rows))
    for name, group in _by_leader(unexplained).items():
        standing = [advisory for advisory in advisories if advisory.sensor == name]
        alarm_end = _end_of_alarm(group[-1], events)
        findings.append(_of_events(group, standing, far.pop(name, []), alarm_end, rows))
    for stretches in far.values():
        findings.append(_of_instruments(_Failure([stretches[0].sensor], stretches), [], rows))
    return sorted(findings, key=lambda finding: -finding.severity)


def gravest_first(events: Sequence[Event]) -> list[Event]:
    """The gravest event of each leading sensor, then the second gravest of each, and so on."""
    weights = pd.Series([_gravity(event) for event in events], dtype=float)
    turns = weights.groupby([event.leader.sensor.name for event in events]).rank(ascending=False)
    return [events[position] for position in np.lexsort([-weights, turns])]


def _share_of_range(event: Event) -> float:
    """The largest of an event's deviations, each as a share of its sensor's range."""
    shares = []
    for symptom in event.named:
        least = _INSTRUMENT_SIZE if isinstance(symptom, Stuck) else 0.0
        shares.append(np.fmax(abs(symptom.size) / symptom.sensor.span(symptom.reference), least))
    return float(max(shares))


def _gravity(event: Event) -> float:
    return min(_share_of_range(event), 1) * event.rows**0.5


def _reaches_end(row: int, rows: int) -> bool:
    return rows - 1 - row <= EVENT_GAP


def _end_of_alarm(event: Event, events: Sequence[Event]) -> int:
    """The last row of the alarm that holds `event`. Another sensor's event may take it over at once."""
    last_row = event.last_row
    for later in events:
        if later.first_row == last_row + 1:
            last_row = later.last_row
    return last_row


def _failures(faults: Sequence[InstrumentFault]) -> list[_Failure]:
    by_rows = defaultdict(list)
    for fault in faults:
        by_rows[fault.kind, fault.first_row, fault.last_row].append(fault)
    failures: dict[tuple[str, ...], _Failure] = {}
    for together in by_rows.values():
        instruments = [fault.sensor for fault in together]
        key = (together[0].kind, *(instrument.name for instrument in instruments))
        failures.setdefault(key, _Failure(instruments, [])).stretches.append(together[0])
    return list(failures.values())


def _by_leader(events: Sequence[Event]) -> dict[str, list[Event]]:
    """Events by their first sensor. Two bearings that take turns to lead the same events count as one."""
    groups = defaultdict(list)
    leaders: dict[frozenset[str], str] = {}
    for event in events:
        leader = leaders.setdefault(frozenset(event.sensors), event.leader.sensor.name)
        groups[leader].append(event)
    return groups


def _of_instruments(failure: _Failure, events: list[Event], rows: int) -> InstrumentFinding:
    stretches = failure.stretches
    longest = max(stretches, key=lambda fault: fault.rows)
    length = Length(sum(fault.rows for fault in stretches), sum(fault.seconds for fault in stretches))
    return InstrumentFinding(
        kind=longest.kind,
        sensors=[instrument.name for instrument in failure.instruments],
        start=_without_run(stretches[0].start),
        end=_without_run(stretches[-1].end),
        length=length,
        first_row=stretches[0].first_row,
        last_row=stretches[-1].last_row,
        focus=(longest.first_row, longest.last_row),
        ongoing=_reaches_end(stretches[-1].last_row, rows),
        weight=min(max([_INSTRUMENT_SIZE, *map(_share_of_range, events)]), 1.0),
        share_of_record=length.rows / rows,
        events=tuple(event.number for event in events),
        instruments=failure.instruments,
        stretches=stretches,
    )


def _of_events(
    events: list[Event], advisories: list[Advisory], far: list[InstrumentFault], alarm_end: int, rows: int
) -> EventFinding:
    """The finding of some events, with the `advisories` and `far` stretches of the sensor that leads them."""
    gravest = max(events, key=_gravity)
    following = [advisory for advisory in advisories if advisory.ongoing or _follows(advisory, events)]
    latest = max(following, key=lambda advisory: advisory.last_row, default=None)
    if latest is not None and latest.last_row <= events[-1].last_row:
        latest = None
    last_row = max(record.last_row for record in (events[-1], *far[-1:], latest) if record is not None)
    still_stands = latest is not None and latest.ongoing
    is_ongoing = still_stands or _reaches_end(last_row, rows)
    standing = (
        latest.shift if latest is not None and still_stands and isinstance(latest.symptom, Shift) else None
    )

    length = Length(sum(event.rows for event in events), sum(event.seconds for event in events))
    rows_between = max(sum(advisory.rows for advisory in following), sum(fault.rows for fault in far))
    pauses = [later.first_row - earlier.last_row for earlier, later in pairwise(events)]
    may_return = is_ongoing or rows - last_row <= _PAUSES_TO_END * max(pauses, default=0)
    development = _development(events, gravest, standing, rows) if may_return else None
    return EventFinding(
        kind=gravest.leader.kind,
        sensors=gravest.sensors,
        start=events[0].start,
        end=events[-1].end,
        length=length,
        first_row=events[0].first_row,
        last_row=last_row,
        focus=(gravest.first_row, gravest.last_row),
        ongoing=is_ongoing,
        weight=_weight(events, gravest.leader, standing, rows_between),
        share_of_record=min((length.rows + rows_between) / rows, 1.0),
        events=tuple(event.number for event in events),
        size=gravest.leader.size,
        share_of_range=_share_of_range(gravest),
        trend="" if development is None else development.trend,
        first=events[0],
        gravest=gravest,
        development=development,
        between_alarms=BetweenAlarms(far, latest, has_alarm_ended=not _reaches_end(alarm_end, rows)),
    )


def _follows(advisory: Advisory, events: list[Event]) -> bool:
    """Whether an advisory goes on from where one of the events ended."""
    return any(advisory.first_row - ADVISORY_GAP <= event.last_row < advisory.last_row for event in events)


def _weight(events: list[Event], leader: Symptom, standing: float | None, rows_between: int) -> float:
    """The root mean square share of the range, over the rows in alarm and those between and after."""
    shares = [_share_of_range(event) for event in events]
    shares.append(shares[-1] if standing is None else abs(standing) / leader.sensor.span(leader.reference))
    rows = [*(event.rows for event in events), rows_between]
    return float(np.sqrt(np.average(np.minimum(shares, 1) ** 2, weights=rows)))


def _measure(symptom: Symptom) -> Literal["deviation", "noise", "peak"]:
    """What a symptom's size is. Only sizes of one measure can be compared."""
    if symptom.kind == "noise":
        return "noise"
    return "peak" if symptom.kind == "spike" else "deviation"


def _development(
    events: list[Event], gravest: Event, standing: float | None, rows: int
) -> Development | None:
    """Whether it is getting worse: by its size, or else by the time that it spends in alarm."""
    sensor = gravest.leader.sensor
    measure = _measure(gravest.leader)
    comparable = [
        event
        for event in events
        if event.leader.sensor.name == sensor.name
        and _measure(event.leader) == measure
        and np.isfinite(event.leader.course).all()
    ]
    if sum(event.rows for event in comparable) < _FEWEST_FOR_TREND:
        return None
    early, late = _first_and_last_third(comparable)
    ends_standing = measure == "deviation" and standing is not None
    if ends_standing and standing is not None:
        late = abs(standing)
    if course := trend(early, late, sensor):
        is_one_shift = len(events) == 1 and measure == "deviation" and not isinstance(gravest.leader, Move)
        return Development(course, early, late, measure, is_from_one_event=is_one_shift and not ends_standing)
    if _is_more_and_more_often(events, rows):
        return Development("worsening", early, late, measure, by_rate=True)
    return Development("steady", early, late, measure)


def _first_and_last_third(events: list[Event]) -> tuple[float, float]:
    """The mean size in the first and the last third of the alarmed rows. Each event gives two halves."""
    halves = np.repeat([event.rows / 2 for event in events], 2)
    sizes = np.abs([event.leader.course for event in events]).ravel()
    ends = halves.cumsum()
    third = ends[-1] / 3
    early = np.average(sizes, weights=(third - (ends - halves)).clip(0, halves))
    late = np.average(sizes, weights=(ends - 2 * third).clip(0, halves))
    return float(early), float(late)


def _is_more_and_more_often(events: list[Event], rows: int) -> bool:
    middle = (events[0].first_row + rows) / 2
    earlier_rows = sum(np.clip(middle - event.first_row, 0, event.rows) for event in events)
    later_rows = sum(event.rows for event in events) - earlier_rows
    later_events = [event for event in events if event.first_row > middle]
    are_most_later = 2 * len(later_events) > len(events)
    return bool(
        len(events) >= _FEWEST_FOR_RATE and are_most_later and later_rows > _MORE_OFTEN * earlier_rows
    )


def _without_run(label: Any) -> Any:
    return label[-1] if isinstance(label, tuple) else label
