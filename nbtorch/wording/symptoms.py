"""What the sensors of an event show, in words."""

import math
from collections.abc import Sequence
from functools import singledispatch

from nbtorch.results.sensor_facts import SensorFacts
from nbtorch.results.symptoms import Dead, Dynamics, Jitter, Move, Shift, Spike, Stuck, Swing, Symptom
from nbtorch.wording.numbers import amount, joined, number, reading

_MOST_PHRASES = 3  # More would not be read. The table lists up to five sensors.


def phrases(symptoms: Sequence[Symptom]) -> str:
    """The first few symptoms of an event, as a sentence without its full stop."""
    first = [phrase(symptom) for symptom in symptoms[:_MOST_PHRASES]]
    if not isinstance(symptoms[0], Move):
        return "; ".join(first)
    if more := len(symptoms) - len(first):
        first.append(f"{more} more moved too")
    return joined(first)


@singledispatch
def phrase(symptom: Symptom) -> str:
    """One symptom, such as `bearing is 8.2 °C above the expected 61.3 °C`."""
    raise NotImplementedError(f"{type(symptom).__name__} has no phrase. Register one with `phrase.register`.")


def off_by(sensor: SensorFacts, size: float) -> str:
    """Such as `8.2 °C above`."""
    return f"{amount(sensor, abs(size))} {'above' if size > 0 else 'below'}"


def too_high_or_low(sensor: SensorFacts, size: float) -> str:
    """Such as `8.2 °C too high`."""
    return f"{amount(sensor, abs(size))} too {'high' if size > 0 else 'low'}"


def without_readings(sensor: SensorFacts) -> str:
    """The phrase for a blank sensor. What lies beyond the range of the sensor sheet is read as blank too."""
    has_least = not math.isnan(sensor.least)
    has_most = not math.isnan(sensor.most)
    if has_least and has_most:
        valid = f"between {number(sensor.least)} and {amount(sensor, sensor.most)}"
    elif has_least:
        valid = f"above {amount(sensor, sensor.least)}"
    elif has_most:
        valid = f"below {amount(sensor, sensor.most)}"
    else:
        return f"{sensor.title} is dead, with no readings"
    return f"{sensor.title} is dead or out of range, with no reading {valid}"


def _expected(symptom: Symptom) -> str:
    """The expected value. That of an angle is some turn near the reading, and so is not given."""
    return (
        "direction" if symptom.sensor.is_angle else amount(symptom.sensor, symptom.reference, symptom.spread)
    )


@phrase.register
def _(shift: Shift) -> str:
    sensor = shift.sensor
    said = f"{sensor.title} is {off_by(sensor, shift.size)} the expected {_expected(shift)}"
    if shift.has_course:
        early = number(abs(shift.course.early))
        late = number(abs(shift.course.late))
        said += f" on average, {early} at first and {late} at last"
    if sensor.accepted * shift.size > 0:
        said += f", of which about {amount(sensor, abs(sensor.accepted))} was accepted"
    if shift.is_far:
        said += ", far out of its range"
    if (other := shift.alternative) is not None:
        said += f", unless {other.sensor.title} is {too_high_or_low(other.sensor, other.size)}"
    return said


@phrase.register
def _(spike: Spike) -> str:
    sensor = spike.sensor
    verb = "spikes" if spike.size > 0 else "dips"
    if spike.is_from_expected:
        how = f"as far as {amount(sensor, abs(spike.size))} from the expected value"
    else:
        how = f"from {number(spike.reference, spike.size)} to {amount(sensor, spike.peak, spike.size)}"
    if spike.rest is not None:
        how += f", and is otherwise {off_by(sensor, spike.rest)} the expected value"
    return f"{sensor.title} {verb} {how}"


@phrase.register
def _(jitter: Jitter) -> str:
    size = amount(jitter.sensor, jitter.size)
    return f"{jitter.sensor.title} jitters by {size} from row to row, against a usual {number(jitter.usual)}"


@phrase.register
def _(swing: Swing) -> str:
    size = amount(swing.sensor, swing.size)
    return f"{swing.sensor.title} swings by {size} either side of the expected {_expected(swing)}"


@phrase.register
def _(stuck: Stuck) -> str:
    sensor = stuck.sensor
    if stuck.has_several_values:
        return f"{sensor.title} is stuck, at one value after another"
    said = f"{sensor.title} is stuck at {reading(sensor, stuck.value)}"
    if stuck.is_off and not sensor.is_angle:
        said += f", where about {_expected(stuck)} is expected"
    return said


@phrase.register
def _(move: Move) -> str:
    before = number(move.reference, move.size)
    after = amount(move.sensor, move.furthest, move.size)
    if move.is_from_usual:
        return f"{move.sensor.title} reached {after}, against its usual {before}"
    return f"{move.sensor.title} {'rose' if move.size > 0 else 'fell'} from {before} to {after}"


@phrase.register
def _(dynamics: Dynamics) -> str:
    if dynamics.sensor.is_switch:
        return f"{dynamics.sensor.title} switches unlike in training"
    return f"{dynamics.sensor.title} is near its expected value, but moves differently from training"


@phrase.register
def _(dead: Dead) -> str:
    return without_readings(dead.sensor)
