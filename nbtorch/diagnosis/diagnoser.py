"""Which sensors an event is about, and what each of them should have read."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from nbtorch.diagnosis.deviation import CLEARLY_OFF
from nbtorch.diagnosis.evidence import Evidence
from nbtorch.diagnosis.isolation import MISFIT, Isolation
from nbtorch.diagnosis.symptoms import Offset, SensorEvidence
from nbtorch.results.events import MOST_SENSORS
from nbtorch.results.monitor_facts import MonitorFacts
from nbtorch.results.scored import ScoredRows
from nbtorch.results.sensor_facts import SensorFacts
from nbtorch.results.symptoms import Certainty, Course, Dynamics, Shift, Spike, Stuck, Symptom
from nbtorch.signals.features import COSINE

_LEAST_SHARE = 0.15  # A sensor is named if it contributes this share of what the first does.
_WORTH_CORRECTING = 0.05  # A smaller share of a deviation would not show in its three digits.
_ECHO = 0.3  # A deviation of which less is left without the known faults is an echo of them.
_DWARFS = 4.0  # A sensor that is so many times further off, in its own range, comes before the monitor's.
_FEWEST_MOVED = 3  # Two sensors that are off may be two faults. Three are a change of the process.
_FEWEST_FOR_MEANS = 5  # Rows. Fewer may be a transient, in which the steady relations do not hold.
_FEWEST_FOR_BIAS = 30  # Rows. Their mean shows a bias that the noise of a single row hides.
_LEAST_EXPLAINED = 0.4  # Of a deviation. Sensors that lean on each other pass a bias round, and enlarge it.
_BETTER_FIT = 2.0  # A neighbour takes the blame if it fits the rest this many times worse.
_ONSET_SLACK = 3  # Rows by which the start of a change may have been put too late.


class Diagnoser:
    """Turns the evidence of events into symptoms.

    Attributes:
        sensors: What is known of each judged column.
        errors: [m] their usual errors.
    """

    def __init__(self, sensors: Sequence[str], inputs: Sequence[str], monitor: MonitorFacts) -> None:
        self.sensors = [monitor.sensor(name) for name in sensors]
        self.errors = np.array([sensor.error for sensor in self.sensors])
        self._neighbours = monitor.neighbours
        self._gains = monitor.gains
        self._isolation = None
        if monitor.precision is not None and len(monitor.precision) == len(sensors) + len(inputs):
            columns = self.sensors + [monitor.sensor(name) for name in inputs]
            self._isolation = Isolation(columns, monitor.precision, len(sensors))

    @classmethod
    def of(cls, rows: ScoredRows, monitor: MonitorFacts) -> Self:
        """A diagnoser for the columns of these rows."""
        return cls(list(rows.observed), [] if rows.inputs is None else list(rows.inputs), monitor)

    def leader(self, evidence: Evidence) -> SensorEvidence:
        """The sensor that the monitor points to, which tells when the event began and ended."""
        return self._on(evidence, self._ranked(evidence)[0])

    def is_echo(self, readings: np.ndarray, deviation: float, sensor: int, faulty: Iterable[int]) -> bool:
        """Whether a sensor has this `deviation` only because its expected value leans on `faulty` ones."""
        if self._isolation is None:
            return False
        expected, _ = self._isolation.expected(readings, sensor, faulty)
        return bool(abs(readings[sensor] - expected) < _ECHO * abs(deviation))

    def culprit(self, readings: np.ndarray, deviation: float, sensor: int) -> tuple[int, float] | None:
        """The sensor of whose fault this lasting `deviation` is an echo, and how far off that one is."""
        isolation = self._isolation
        if isolation is None:
            return None
        suspects = [suspect for suspect in isolation.suspects(readings, [], sensor) if suspect != sensor]
        if not suspects or not self.is_echo(readings, deviation, sensor, suspects):
            return None

        def left_if_trusted(suspect: int) -> float:
            expected, _ = isolation.expected(readings, sensor, set(suspects) - {suspect})
            return abs(readings[sensor] - expected)

        worst = max(suspects, key=left_if_trusted)
        expected, _ = isolation.expected(readings, worst, suspects)
        return worst, float(readings[worst] - expected)

    def symptoms(self, evidence: Evidence) -> list[Symptom]:
        """What the sensors show in an event, the most telling first."""
        named = self._ranked(evidence)
        if (biased := self._biased_neighbour(evidence, named[0])) is not None:
            return [biased]
        if shared := self._shared_shift(evidence, named):
            return shared
        suspects = self._suspects(evidence, named)
        culprits = [suspect for suspect in suspects if not self.sensors[suspect].is_switch]
        if named[0] not in suspects:  # The model believed a faulty sensor, and blamed its neighbour.
            named = culprits + named

        if self._is_widespread(evidence, suspects) and not evidence.stuck_sensors[named[0]]:
            moves = self._moves(evidence, suspects)
            if len(moves) > 1:
                return moves

        is_off = np.abs(evidence.deviation.mean()) > CLEARLY_OFF * self.errors
        shown = dict.fromkeys([*named, *(culprit for culprit in culprits if is_off[culprit])])
        first, *rest = [self._symptom(evidence, sensor, suspects) for sensor in shown]
        if _is_plain_shift(first) and (twin := self._twin(evidence, first, suspects)) is not None:
            rest = [symptom for symptom in rest if symptom.position != twin.position]
            first = self._one_of_two(evidence, first, twin)
        return _in_telling_order(first, rest, evidence.newcomer)[:MOST_SENSORS]

    def _on(self, evidence: Evidence, position: int) -> SensorEvidence:
        return SensorEvidence(evidence, position, self.sensors[position])

    def _ranked(self, evidence: Evidence) -> list[int]:
        """A newcomer, then stuck sensors, on which the others lean, and then the rest by contribution."""
        shares = evidence.share.total.sum(0)
        first, *others = np.argsort(-shares, kind="stable")[:MOST_SENSORS].tolist()
        named = [first, *(sensor for sensor in others if shares[sensor] > _LEAST_SHARE * shares[first])]
        if self._on(evidence, first).is_noisy:  # Noise gets into the expected values of twins.
            noisy = [sensor for sensor in named if self._on(evidence, sensor).is_noisy]
            named.insert(0, max(noisy, key=lambda sensor: self._on(evidence, sensor).noise_ratio))

        is_off = evidence.deviation.root_mean_square() > CLEARLY_OFF * self.errors
        stuck = [at for at in np.flatnonzero(evidence.stuck_sensors).tolist() if at in named or is_off[at]]
        stuck.sort(key=lambda sensor: -shares[sensor])
        new = [] if evidence.newcomer is None else [evidence.newcomer]
        named = list(dict.fromkeys([*new, *stuck, *named]))
        # A switch says which way the plant runs. Its expected value, a fraction, means nothing.
        return [sensor for sensor in named if not self.sensors[sensor].is_switch] or named

    def _is_own_fault(self, evidence: Evidence, leader: int) -> bool:
        """Whether the event shows a fault that mean readings could not pin on another sensor."""
        is_noisy = self._on(evidence, leader).is_noisy
        return bool(evidence.stuck_sensors.any()) or is_noisy or evidence.newcomer is not None

    def _shared_shift(self, evidence: Evidence, named: list[int]) -> list[Symptom]:
        """The shifts of relatives that are off together, which the model expects each from the other."""
        if (
            self._isolation is None
            or evidence.rows < _FEWEST_FOR_MEANS
            or self._is_own_fault(evidence, named[0])
        ):
            return []
        relatives = self._isolation.shared_fault(evidence.observed.mean(), named)
        offsets = {at: self._distance_from_the_rest(evidence, at, relatives)[0] for at in relatives}
        return [self._on(evidence, at).shift(offset) for at, offset in offsets.items()]

    def _biased_neighbour(self, evidence: Evidence, leader: int) -> Symptom | None:
        """The shift in a noisy sensor that alone explains why a precise one, which leans on it, seems off.

        A bias that is lost in its own sensor's noise can stand far out in the residual of such a neighbour.
        """
        isolation = self._isolation
        sensor = self._on(evidence, leader)
        if isolation is None or evidence.rows < _FEWEST_FOR_BIAS or self._is_own_fault(evidence, leader):
            return None
        readings = evidence.observed.mean()
        misfits = isolation.misfits(readings)
        worst = int(misfits.argmax())
        gain = self._gains.get(self.sensors[leader].name, {}).get(self.sensors[worst].name)
        if gain is None or misfits[worst] < _BETTER_FIT * misfits[leader] or misfits[worst] > MISFIT:
            return None
        offset, _ = self._distance_from_the_rest(evidence, worst, [])
        explained = -gain * offset.size * np.sign(sensor.offset.size)
        if (
            not _LEAST_EXPLAINED * abs(sensor.offset.size)
            < explained
            < abs(sensor.offset.size) / _LEAST_EXPLAINED
        ):
            return None
        return self._on(evidence, worst).shift(offset)

    def _suspects(self, evidence: Evidence, named: list[int]) -> list[int]:
        """The sensors whose readings disagree with the rest, and on which no expected value should lean."""
        if self._isolation is None:
            return named
        leader = self._on(evidence, named[0])
        faulty = np.flatnonzero(evidence.stuck_sensors).tolist()
        if named[0] == evidence.newcomer or leader.is_stuck or leader.is_noisy or leader.spike is not None:
            faulty.insert(0, named[0])
        suspects = self._isolation.suspects(evidence.observed.mean(), faulty, named[0])
        if evidence.rows >= _FEWEST_FOR_MEANS:
            return suspects
        return [at for at in suspects if at in named or self._is_broken(evidence, at)] or named[:1]

    def _is_widespread(self, evidence: Evidence, suspects: list[int]) -> bool:
        """Whether over half of the sensors are at fault, so that too few are left to expect anything from."""
        read = int(np.isfinite(evidence.observed.mean()[: len(self.sensors)]).sum())
        return read >= 2 and 2 * len(suspects) > read and len(suspects) >= min(_FEWEST_MOVED, read)

    def _is_broken(self, evidence: Evidence, sensor: int) -> bool:
        """Whether it is at fault by its own readings, whatever the others say."""
        is_far = self.sensors[sensor].is_far(evidence.observed.mean()[sensor])
        return bool(evidence.stuck_sensors[sensor] or is_far)

    def _symptom(self, evidence: Evidence, position: int, suspects: list[int]) -> Symptom:
        """What a sensor shows. If the sound sensors clearly contradict the model, it is measured by them."""
        sensor = self._on(evidence, position)
        offset = self._offset_by_sound_sensors(evidence, position, suspects)
        if offset is None:
            return sensor.symptom(sensor.offset)
        symptom = sensor.symptom(offset)
        if _is_plain_shift(symptom) and abs(offset.size) < _ECHO * abs(sensor.offset.size):
            return replace(symptom, certainty=min(symptom.certainty, Certainty.SHARED))
        return symptom

    def _offset_by_sound_sensors(
        self, evidence: Evidence, position: int, suspects: list[int]
    ) -> Offset | None:
        """A sensor's distance from a linear estimate that leans on no suspect. None if the model's stands."""
        isolation = self._isolation
        # The default model never reads the sensor itself, and follows a transient better than this can.
        is_brief = bool(self._neighbours) and evidence.rows < _FEWEST_FOR_MEANS
        if isolation is None or (is_brief and not any(self._is_broken(evidence, at) for at in suspects)):
            return None
        offset, error = self._distance_from_the_rest(evidence, position, suspects)
        size = offset.size
        by_model = self._on(evidence, position).offset.size
        # A linear estimate must be far from the model's to overrule it, unless that could lean on a suspect.
        doubt = error if set(suspects) - {position} else CLEARLY_OFF * error
        if np.isnan(size) or abs(size - by_model) <= max(doubt, _WORTH_CORRECTING * abs(by_model)):
            return None
        return offset

    def _distance_from_the_rest(
        self, evidence: Evidence, position: int, suspects: list[int]
    ) -> tuple[Offset, float]:
        """A sensor's distance from a linear estimate that leans on no suspect, and its healthy error."""
        isolation = self._isolation
        assert isolation is not None

        def distance(buckets: slice) -> tuple[float, float]:
            readings = evidence.observed.mean(buckets)
            expected, error = isolation.expected(readings, position, suspects)
            return float(readings[position]) - expected, error

        size, error = distance(slice(None))
        early, late = evidence.ends()
        return Offset(size, Course(distance(early)[0], distance(late)[0])), error

    def _twin(self, evidence: Evidence, shift: Symptom, suspects: list[int]) -> Symptom | None:
        """The shift in another sensor that would look just the same, if the two only explain each other."""
        if shift.sensor.is_angle:  # Two directions that follow each other do so one to one.
            for position, other in enumerate(self.sensors):
                if other.is_angle and self._are_alone(shift.sensor, other):
                    opposite = Offset(-shift.size, Course(-shift.course.early, -shift.course.late))
                    return self._on(evidence, position).symptom(opposite)
            return None
        if self._isolation is None:
            return None
        twin = self._isolation.twin(evidence.observed.mean(), shift.position, suspects)
        if twin is None:
            return None
        instead = [twin if suspect == shift.position else suspect for suspect in suspects]
        symptom = self._symptom(evidence, twin, instead)
        if isinstance(symptom, Spike):  # Its expected value leaps when the model stops trusting the other.
            offset, _ = self._distance_from_the_rest(evidence, twin, instead)
            symptom = self._on(evidence, twin).shift(offset)
        return symptom if _is_plain_shift(symptom) else None

    def _are_alone(self, first: SensorFacts, second: SensorFacts) -> bool:
        """Whether the model predicts each of two sensors from the other, and from nothing else."""

        def predictors(sensor: SensorFacts) -> set[str]:
            return {name.removesuffix(COSINE) for name in self._neighbours.get(sensor.name, ())} - {
                sensor.name
            }

        return predictors(first) == {second.name} and predictors(second) == {first.name}

    def _one_of_two(self, evidence: Evidence, shift: Symptom, twin: Symptom) -> Symptom:
        """The twin whose reading jumped when the two parted. If they parted slowly, both are named."""
        assert isinstance(shift, Shift)
        steps = np.nan_to_num(np.diff(evidence.led_up("deviation")[:, shift.position]) / shift.size)
        recent = steps[-evidence.changed_for - _ONSET_SLACK :]
        began_at_its_size = shift.course.early / shift.size > 0.5  # Or a step would be noise on a drift.
        if began_at_its_size and len(recent) and recent.max() > 0.5:
            row = len(steps) - len(recent) + int(recent.argmax()) + 1
            jumped = [
                one for one in (shift, twin) if self._on(evidence, one.position).has_jumped(row, one.size)
            ]
            if len(jumped) == 1:
                return jumped[0]
        return replace(shift, alternative=twin)

    def _moves(self, evidence: Evidence, suspects: list[int]) -> list[Symptom]:
        """The suspects that clearly moved, the furthest first."""
        moves = [self._on(evidence, suspect).move() for suspect in suspects]
        return sorted((move for move in moves if move is not None), key=_share_of_range, reverse=True)


def _is_plain_shift(symptom: Symptom) -> bool:
    return isinstance(symptom, Shift) and not symptom.is_far


def _share_of_range(symptom: Symptom) -> float:
    return abs(symptom.size) / symptom.sensor.span(symptom.reference)


def _in_telling_order(first: Symptom, rest: list[Symptom], newcomer: int | None) -> list[Symptom]:
    """The monitor's `first` sensor leads, unless another is more surely at fault or is far further off."""
    # A neighbour that only leaned on the faulty sensor is no longer off, and is left out.
    clear = [symptom for symptom in rest if symptom.certainty > Certainty.FAINT]
    clear.sort(key=lambda symptom: symptom.certainty, reverse=True)
    is_outdone = bool(clear) and clear[0].certainty > first.certainty
    began_the_event = first.position == newcomer and not isinstance(first, Dynamics)
    told = clear if is_outdone and not began_the_event else [first, *clear]

    if told[0].position == newcomer or isinstance(told[0], Stuck):
        return told
    certain = [symptom for symptom in told if symptom.certainty == Certainty.OWN]
    largest = max(certain, key=_share_of_range, default=told[0])
    if _share_of_range(largest) > _DWARFS * _share_of_range(told[0]):
        return [largest, *(symptom for symptom in told if symptom is not largest)]
    return told
