"""The sentences of events, advisories, instrument faults and findings."""

from collections.abc import Mapping
from functools import singledispatch
from typing import Any

from nbtorch.data.runs import describe_row
from nbtorch.errors import listed
from nbtorch.results.advisories import ROWS_OF_A_TREND, Advisory
from nbtorch.results.events import Event
from nbtorch.results.findings import (
    BetweenAlarms,
    Development,
    EventFinding,
    InstrumentFault,
    InstrumentFinding,
)
from nbtorch.results.sensor_facts import SensorFacts
from nbtorch.results.symptoms import Echo, Jitter, Stuck, Swing
from nbtorch.wording.numbers import amount, duration, joined, number, reading
from nbtorch.wording.symptoms import off_by, phrase, phrases, too_high_or_low, without_readings

_SHORTEST_IN_DAYS = 2  # The trend of a shorter advisory is given by the hour.
_MOST_NAMED = 3  # When more instruments fail together, the rest are only counted.
_TOGETHER = {"dead": "dead, with no readings", "stuck": "stuck together", "out_of_range": "out of range"}
_MOST_PROPOSED = 12
_WHY_A_CONDITION = {
    "name": "by name",
    "leads": "moving before other sensors",
    "setting": "moving in held steps",
}
_MEASURES = {"deviation": "off", "noise": "of noise", "peak": "at the peak"}


@singledispatch
def describe(record: object) -> str:
    """What tables and reports say of an event, an advisory, an instrument fault or a finding."""
    raise NotImplementedError(
        f"{type(record).__name__} has no sentence. Register one with `describe.register`."
    )


def describe_proposal(reasons: Mapping[str, str]) -> str:
    """The sentence on the columns that look like operating conditions, from `summary_["proposed_inputs"]`."""
    parts = []
    for reason, why in _WHY_A_CONDITION.items():
        if names := [name for name in reasons if reasons[name] == reason]:
            parts.append(f"{listed(names, _MOST_PROPOSED)} ({why})")
    return (
        f"These columns look like operating conditions: {'; '.join(parts)}. Name those that are in "
        "data.inputs, and new conditions raise fewer false alarms. An input is not judged itself, so leave "
        "out any that a fault would change."
    )


def describe_since(record: Event | Advisory, since: Any) -> str:
    """The sentence of something that began at `since`, before the rows that its record was made from."""
    what = phrases(record.symptoms) if isinstance(record, Event) else _advisory_phrase(record)
    began = f"row {since}" if isinstance(since, int) else str(since).replace("T", " ")
    return f"Since {began}: {what}."


@describe.register
def _(event: Event) -> str:
    return (
        f"Since {describe_row(event.since)}, for {duration(*event.fault_length)}: {phrases(event.symptoms)}."
    )


@describe.register
def _(advisory: Advisory) -> str:
    since = describe_row(advisory.since)
    when = f"Standing since {since}" if advisory.ongoing else f"For {duration(*advisory.length)} from {since}"
    return f"{when}: {_advisory_phrase(advisory)}."


@describe.register
def _(fault: InstrumentFault) -> str:
    return f"{_fault_phrase(fault)}, for {duration(fault.rows, fault.seconds)}."


@describe.register
def _(finding: InstrumentFinding) -> str:
    longest = finding.longest
    what = _fault_phrase(longest)
    if len(finding.instruments) > 1:
        titles = [instrument.title for instrument in finding.instruments]
        if len(titles) > _MOST_NAMED + 1:
            titles[_MOST_NAMED:] = [f"{len(titles) - _MOST_NAMED} more"]
        what = f"{joined(titles)} are {_TOGETHER[longest.kind]}"
    said = f"{what}, for {duration(longest.rows, longest.seconds)} from {describe_row(longest.start)}."
    if len(finding.stretches) > 1:
        said += (
            f" That is the longest of {len(finding.stretches):,} times, {duration(*finding.length)} in all."
        )
    return said


@describe.register
def _(finding: EventFinding) -> str:
    gravest = finding.gravest
    lasted = duration(gravest.rows, gravest.seconds)
    said = [f"{phrases(gravest.symptoms)}; in alarm for {lasted} from {_start(gravest)}."]
    if gravest.match is not None and gravest.match.pattern != "new":
        said.append(f"It resembles {gravest.match.pattern!r}.")
    if len(finding.events) > 1:
        said.append(
            f"That is the most severe of {len(finding.events):,} events since {_start(finding.first)}, "
            f"{duration(*finding.length)} in all."
        )
    if finding.development is not None:
        said.append(_development(finding.development, gravest.leader.sensor))
    return " ".join(said + _between_alarms(finding.between_alarms))


def _advisory_phrase(advisory: Advisory) -> str:
    symptom = advisory.symptom
    sensor = symptom.sensor
    if isinstance(symptom, Stuck):
        value = amount(sensor, symptom.value, symptom.spread)
        expected = amount(sensor, symptom.reference, symptom.spread)
        return f"{sensor.title} stays at {value}, where about {expected} is expected"
    if isinstance(symptom, Jitter):
        return phrase(symptom)
    if isinstance(symptom, Swing):
        return f"{sensor.title} swings by {amount(sensor, symptom.size)} either side of the expected value"
    said = f"{sensor.title} is {off_by(sensor, symptom.size)} the expected value"
    if not advisory.ongoing:
        said += " on average"
    if isinstance(symptom, Echo):
        wrong = too_high_or_low(symptom.cause, symptom.cause_size)
        return f"{said}, but only because that depends on {symptom.cause.title}, which is {wrong}"
    return f"{said}, and {_trend(advisory)}"


def _trend(advisory: Advisory) -> str:
    if not advisory.has_trend:
        return "shows no clear trend"
    rate = abs(advisory.trend)
    if advisory.days is None:
        per = f"in {ROWS_OF_A_TREND:,} rows"
    elif advisory.days < _SHORTEST_IN_DAYS:
        rate /= 24
        per = "an hour"
    else:
        per = "a day"
    course = "growing" if advisory.trend * advisory.shift > 0 else "shrinking"
    return f"the difference is {course} by {amount(advisory.symptom.sensor, float(f'{rate:.2g}'))} {per}"


def _fault_phrase(fault: InstrumentFault) -> str:
    sensor = fault.sensor
    if fault.kind == "dead":
        return without_readings(sensor)
    if fault.kind == "stuck":
        return f"{sensor.title} is stuck at {reading(sensor, fault.value)}"
    value = amount(sensor, fault.value, fault.value - sensor.lowest)
    width = sensor.highest - sensor.lowest
    seen = f"{number(sensor.lowest, width)} to {number(sensor.highest, width)}"
    return f"{sensor.title} is out of range at {value}, where training saw {seen}"


def _development(development: Development, sensor: SensorFacts) -> str:
    if development.trend == "steady":
        return "Its size is steady."
    if development.by_rate:
        return "It is getting worse: not larger, but in alarm more and more often."
    verb = "It is getting worse" if development.trend == "worsening" else "It is easing"
    if development.is_from_one_event:
        return f"{verb}."
    sizes = f"from {number(development.early)} to {amount(sensor, development.late)}"
    return f"{verb}: {sizes} {_MEASURES[development.measure]}."


def _between_alarms(between: BetweenAlarms) -> list[str]:
    said = []
    if far := between.far:
        lasted = duration(sum(fault.rows for fault in far), sum(fault.seconds for fault in far))
        said.append(f"Outside alarms, {far[0].sensor.title} was far out of its range for {lasted}.")
    if (advisory := between.advisory) is not None and between.has_alarm_ended:
        if advisory.ongoing:
            said.append("The alarm has ended, but the deviation stands as an advisory.")
        else:
            until = describe_row(advisory.until)
            said.append(f"The alarm has ended, but the deviation stood as an advisory until {until}.")
    return said


def _start(event: Event) -> str:
    return describe_row(event.start if event.run is None else (event.run, event.start))
