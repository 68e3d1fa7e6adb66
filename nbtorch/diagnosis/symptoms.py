"""From the evidence of an event to what one sensor shows in it."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nbtorch.diagnosis.deviation import CLEARLY_OFF, Deviation, is_slight, trend
from nbtorch.diagnosis.evidence import Channel, Evidence, columns_of
from nbtorch.diagnosis.onset import rows_noisy, rows_shifted
from nbtorch.numerics.buckets import ratio
from nbtorch.results.sensor_facts import SensorFacts
from nbtorch.results.symptoms import (
    Certainty,
    Course,
    Dead,
    Dynamics,
    Jitter,
    Move,
    Shift,
    Spike,
    Stuck,
    Swing,
    Symptom,
)
from nbtorch.signals.stuck import FLAT_THROUGHOUT, SUSPECT_SENSOR

ROWS_BEFORE = 60
"""Where a sensor stood before a change is taken from so many rows."""

_NEGLIGIBLE = 1e-4  # No instrument resolves a smaller share of its range.
_GONE = 0.5  # A deviation that drops to this share of its size, and to about the usual error, is over.
_AS_ACCEPTED = 0.25  # Within this share of an accepted level, the monitor takes a deviation for that level.
_CLEAR_CHANGE = 3.5  # In standard errors. Generous, as the terms have heavy tails.
_FEWEST_AT_FAULT = 3  # Fewer rows give no size of their own.
_FEWEST_FOR_SIGN = 5  # The mean of fewer rows of noise has a sign too.
_FEWEST_FOR_TREND = 20  # The first and the last quarter then have five rows each.
_FEWEST_FOR_NOISE = 16  # Terms. A step or a spike makes two or three of them large.
_SPIKE = 8.0  # Times the event's typical deviation, which noise never reaches.
_LEAST_SPIKE = 5.0  # In usual errors.
_AROUND_SPIKE = 5  # Rows or buckets on each side, from which it is measured.


class Offset(NamedTuple):
    """A sensor's deviation: its mean, its means early and late, and its spread about that mean."""

    size: float
    course: Course
    swing: float = 0.0


class SensorEvidence:
    """The evidence of one event on the sensor at `position`."""

    def __init__(self, evidence: Evidence, position: int, sensor: SensorFacts) -> None:
        self._evidence = evidence
        self._position = position
        self._sensor = sensor
        self._deviation = evidence.deviation.column(position)
        self._observed = evidence.observed.column(position)
        self._roughness = evidence.roughness.column(position)
        self._repeats = evidence.repeats.column(position)
        self.reading = float(self._observed.mean())
        # Without a sound neighbour to explain them, the bends of the process pass for the sensor's noise.
        is_alone = evidence.stuck_sensors.any() or (evidence.deviation.count.sum(0) == 0).any()
        usual = sensor.roughness if is_alone else sensor.noise
        self._usual_jitter = float(np.maximum(usual, _NEGLIGIBLE * sensor.span()))

    @cached_property
    def offset(self) -> Offset:
        """The deviation from the model's own expected value."""
        size = float(self._deviation.mean())
        early, late = self._evidence.ends()
        course = Course(float(self._deviation.mean(early)), float(self._deviation.mean(late)))
        swing = math.sqrt(max(float(self._deviation.root_mean_square()) ** 2 - size**2, 0.0))
        return Offset(size, course, swing)

    @cached_property
    def is_stuck(self) -> bool:
        """Whether the sensor is stuck, given that an alarm points to it."""
        if self._evidence.stuck_sensors[self._position]:
            return True
        if self._sensor.is_switch or self._sensor.is_held:
            return False
        needed = SUSPECT_SENSOR.repeats_needed(self._sensor.flat_rows)
        is_long = self._flat_buckets & (self._repeats.high >= needed) & ~np.isnan(self._sensor.flat_rows)
        return bool(2 * self._repeats.count[is_long].sum() >= self._evidence.rows)

    @cached_property
    def is_noisy(self) -> bool:
        """Whether its jitter is what the event shows of it."""
        return self._measured(self.offset).is_jitter

    @property
    def noise_ratio(self) -> float:
        """The sensor's jitter, as a multiple of its usual jitter."""
        return self._jitter / self._usual_jitter

    @cached_property
    def spike(self) -> Spike | None:
        """A brief excursion of its own reading that dwarfs the rest of the event, or led up to it."""
        deviation = self._deviation
        observed = self._observed
        if self._sensor.is_angle or not deviation.count.any():
            return None
        lows = self._after_lead_up("deviation", deviation.low)
        highs = self._after_lead_up("deviation", deviation.high)
        extremes = np.nan_to_num([lows, highs])
        side, when = np.unravel_index(np.abs(extremes).argmax(), extremes.shape)
        largest = float(extremes[side, when])
        typical = np.nanmedian(np.sqrt(ratio(deviation.square, deviation.count)))
        if not abs(largest) > max(_SPIKE * typical, _LEAST_SPIKE * self._sensor.error):
            return None

        peak = float(self._after_lead_up("observed", observed.high if largest > 0 else observed.low)[when])
        levels = self._after_lead_up("observed", observed.by_bucket())
        level = float(np.nanmedian(levels[max(when - _AROUND_SPIKE, 0) : when + _AROUND_SPIKE + 1]))
        size = peak - level
        if not size / largest > 0.5:  # It was the expected value that jumped.
            return None
        is_from_expected = (
            size / largest > 2
        )  # The process moved as well, so the readings would overstate it.
        if is_from_expected:
            size = largest
        rest = float(np.nanmedian(deviation.by_bucket()))
        return Spike(
            **self._of(size, peak - size),
            course=Course(size, size),
            peak=peak,
            is_from_expected=is_from_expected,
            rest=None if is_slight(rest, self._sensor) else rest,
        )

    def rows_changed(self, lead_up: np.ndarray) -> int:
        """How many of these remembered rows, of which the last is the first alarm, had its change."""

        def channel(name: str) -> np.ndarray:
            return lead_up[:, columns_of(name, self._evidence.sensors)][:, self._position]

        if self.is_stuck:  # Its deviation may grow slowly, but it stopped moving at once.
            return min(int(channel("repeats")[-1]) + 1, len(lead_up))
        if self.is_noisy:
            return rows_noisy(channel("roughness"), self._usual_jitter, self._jitter)
        return rows_shifted(channel("deviation"), float(np.nan_to_num(self.offset.size)))

    def has_jumped(self, row: int, size: float) -> bool:
        """Whether its own reading made most of a step of this `size`, into that row of the lead-up."""
        before, after = self._evidence.led_up("observed")[row - 1 : row + 1, self._position]
        step = after - before
        if (turn := self._sensor.turn) and np.isfinite(step):
            step -= turn * round(step / turn)
        return bool(abs(step - size) < abs(size) / 2)

    def buckets_at_fault(self) -> int:
        """How many buckets it was off for.

        A chart that averages stays in alarm after a fault has gone. Those rows would halve its size, and pass
        for a recovery in progress. They are found as the likeliest drop in the deviation's mean square.
        """
        counts = self._deviation.count.cumsum()
        if self.is_noisy:
            squares = self._roughness.total.clip(min=0).cumsum()
            usual = self._usual_jitter
        else:
            squares = self._deviation.square.cumsum()
            usual = self._sensor.error
        if self.is_stuck or len(counts) < 2 or not squares[-1] > 0:
            return len(counts)
        rest = counts[-1] - counts[:-1]
        head = ratio(squares[:-1], counts[:-1])
        tail = ratio(squares[-1] - squares[:-1], rest)
        floor = 1e-6 * squares[-1] / counts[-1]
        cost = counts[:-1] * np.log(head + floor) + rest * np.log(tail + floor)
        is_over = (tail < _GONE**2 * head) & ~(tail > (CLEARLY_OFF * usual) ** 2)
        best = int(np.where(head > tail, cost, np.inf).argmin())
        return best + 1 if is_over[best] and counts[best] >= _FEWEST_AT_FAULT else len(counts)

    def symptom(self, offset: Offset) -> Symptom:
        """What it shows, if it lies at this `offset` from what it should read."""
        if np.isnan(self.reading):
            return Dead(**self._of(np.nan, np.nan), certainty=Certainty.FAINT)
        deviation = self._measured(offset)
        if self.is_stuck:
            return self._stuck(deviation)
        if self._sensor.is_switch:
            return Dynamics(**self._about(0.0, deviation), certainty=Certainty.FAINT)
        if self.spike is not None:
            return self.spike
        if self.is_noisy:
            return self._jitter_symptom(deviation)
        return self._swing_or_shift(deviation, offset.course)

    def shift(self, offset: Offset) -> Shift:
        """It as a shift by `offset`, for a sensor that is known to have one, however slight."""
        return self._shift(self._measured(offset), offset.course)

    def move(self) -> Move | None:
        """Where it stood before and the furthest that it went, if it clearly moved."""
        sensor = self._sensor
        earlier = self._evidence.before("observed", ROWS_BEFORE)[:, self._position]
        earlier = earlier[np.isfinite(earlier)]
        path = self._observed.by_bucket()
        path = path[np.isfinite(path)]
        if sensor.is_switch or sensor.is_angle or not len(path):
            return None
        origins = [(float(np.median(earlier)), float(earlier.std()), False)] if len(earlier) else []
        # One that was off from the very first row has not moved, but can be set beside its usual level.
        for origin, spread, is_from_usual in [*origins, (sensor.mean, sensor.deviation, True)]:
            furthest = float(path[np.argmax(np.abs(path - origin))])
            least = max(CLEARLY_OFF * np.fmax(spread, sensor.error), _NEGLIGIBLE * sensor.span(origin))
            if abs(furthest - origin) > least:
                return Move(
                    **self._of(furthest - origin, origin),
                    course=Course(float(path[0]) - origin, float(path[-1]) - origin),
                    furthest=furthest,
                    is_from_usual=is_from_usual,
                )
        return None

    def _of(self, size: float, reference: float) -> dict[str, Any]:
        """The fields that every symptom has."""
        return {"sensor": self._sensor, "position": self._position, "size": size, "reference": reference}

    def _about(self, size: float, deviation: Deviation) -> dict[str, Any]:
        """The fields of a symptom that is measured from the expected value."""
        return self._of(size, self.reading - deviation.mean) | {"spread": deviation.spread}

    def _measured(self, offset: Offset) -> Deviation:
        return Deviation(
            mean=offset.size,
            spread=float(np.hypot(offset.size, offset.swing)),
            jitter=self._jitter,
            median_jitter=self._median_jitter,
            usual_jitter=self._usual_jitter,
            usual_error=self._sensor.error,
        )

    def _swing_or_shift(self, deviation: Deviation, course: Course) -> Symptom:
        sensor = self._sensor
        if (size := self._brief_swing()) is not None:
            return Swing(
                **self._about(size, deviation), certainty=Certainty.SHARED, course=Course(size, size)
            )
        if not deviation.spread > np.fmax(sensor.error, _NEGLIGIBLE * sensor.span(self.reading)):
            if self._is_flat_throughout:
                return self._stuck(deviation)
            return Dynamics(**self._about(deviation.spread, deviation), certainty=Certainty.FAINT)
        if deviation.is_swing:
            early, late = self._evidence.ends()
            return Swing(
                **self._about(deviation.spread, deviation),
                certainty=Certainty.FAINT if is_slight(deviation.spread, sensor) else Certainty.SHARED,
                course=Course(
                    float(self._deviation.root_mean_square(early)),
                    float(self._deviation.root_mean_square(late)),
                ),
            )
        return self._shift(deviation, course)

    def _shift(self, deviation: Deviation, course: Course) -> Shift:
        sensor = self._sensor
        size = deviation.mean
        keeps_its_side = min(course.early * size, course.late * size) > 0
        is_long = self._evidence.rows >= _FEWEST_FOR_TREND
        has_course = is_long and keeps_its_side and bool(trend(course.early, course.late, sensor))
        shift = Shift(**self._about(size, deviation), course=course, has_course=has_course)
        is_as_accepted = sensor.accepted * size > 0 and (
            is_slight(size - sensor.accepted, sensor) or abs(size / sensor.accepted - 1) < _AS_ACCEPTED
        )
        if is_as_accepted:
            return replace(shift, certainty=Certainty.FAINT)
        if sensor.is_far(self.reading):
            return replace(shift, is_far=True)
        return replace(shift, certainty=Certainty.FAINT) if is_slight(size, sensor) else shift

    def _jitter_symptom(self, deviation: Deviation) -> Jitter:
        def jitter_in(buckets: slice) -> float:
            return float(np.sqrt(np.fmax(self._roughness.mean(buckets), self._usual_jitter**2)))

        early, late = self._evidence.ends()
        course = Course(jitter_in(early), jitter_in(late))
        # A process that bends much more than the sensor jitters makes these two very uncertain.
        terms = self._roughness.by_bucket()
        steps = np.diff(terms[np.isfinite(terms)])
        variance = np.square(steps).sum() / max(len(steps) * len(terms[early]), 1)
        if abs(course.late**2 - course.early**2) < _CLEAR_CHANGE * np.sqrt(variance):
            course = Course(self._jitter, self._jitter)
        return Jitter(**self._about(self._jitter, deviation), course=course, usual=self._usual_jitter)

    def _stuck(self, deviation: Deviation) -> Stuck:
        sensor = self._sensor
        stuck: Channel = self._evidence.stuck.column(self._position)
        is_certain = bool(self._evidence.stuck_sensors[self._position])
        if is_certain:
            value = float(stuck.mean())
        else:
            value = float(self._observed.low[np.argmax(np.where(self._flat_buckets, self._repeats.high, 0))])
        is_faint = is_slight(deviation.spread, sensor) or sensor.is_idle(value, deviation.spread)
        return Stuck(
            **self._about(deviation.mean, deviation),
            certainty=Certainty.FAINT if is_faint and not is_certain else Certainty.OWN,
            value=value,
            has_several_values=is_certain and bool(np.nanmin(stuck.low) < np.nanmax(stuck.high)),
            is_off=bool(abs(deviation.mean) > np.fmax(sensor.error, _NEGLIGIBLE * sensor.span(value))),
        )

    def _brief_swing(self) -> float | None:
        """The size of a deviation that changes its sign, in a brief event and the rows that raised it."""
        evidence = self._evidence
        if evidence.rows >= _FEWEST_FOR_SIGN or not evidence.changed_for:
            return None
        earlier = evidence.led_up("deviation")[-min(evidence.changed_for, _FEWEST_FOR_SIGN) :, self._position]
        values = np.concatenate([earlier, self._deviation.low]).clip(-1e100, 1e100)
        values = values[np.isfinite(values)]
        size = float(np.sqrt(np.square(values).mean())) if len(values) else 0.0
        is_on_both_sides = size > self._sensor.error and min(values.max(), -values.min()) > size / 2
        return size if is_on_both_sides else None

    def _after_lead_up(self, channel: str, buckets: np.ndarray) -> np.ndarray:
        """The values of the event's buckets, after those of the rows from just before its change began."""
        rows = self._evidence.changed_for + _AROUND_SPIKE
        return np.concatenate([self._evidence.led_up(channel)[-rows:, self._position], buckets])

    @property
    def _is_flat_throughout(self) -> bool:
        is_flat = self._observed.low.min() == self._observed.high.max()
        is_long = self._evidence.rows >= FLAT_THROUGHOUT.repeats_needed(self._sensor.flat_rows)
        return bool(is_flat and is_long and not self._sensor.is_held)

    @cached_property
    def _flat_buckets(self) -> np.ndarray:
        return self._observed.low == self._observed.high

    @cached_property
    def _median_jitter(self) -> float:
        """0 if there are too few rows to tell."""
        terms = self._roughness.by_bucket()
        if (lacking := _FEWEST_FOR_NOISE - len(terms)) > 0:
            terms = np.concatenate([self._evidence.led_up("roughness")[-lacking:, self._position], terms])
        terms = terms[np.isfinite(terms)]
        return float(np.sqrt(max(np.median(terms), 0))) if 2 * len(terms) >= _FEWEST_FOR_NOISE else 0.0

    @cached_property
    def _jitter(self) -> float:
        """The standard deviation of its own jitter, since the change began."""
        evidence = self._evidence
        earlier = evidence.led_up("roughness")[len(evidence.lead_up) - evidence.changed_for :, self._position]
        total = self._roughness.total.sum() + np.nansum(earlier)
        count = self._roughness.count.sum() + np.isfinite(earlier).sum()
        return max(float(np.sqrt(max(total, 0) / max(count, 1))), self._median_jitter)
