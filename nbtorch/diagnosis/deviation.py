"""What kind of deviation a sensor shows. Events and advisories both ask here."""

from dataclasses import dataclass

import numpy as np

from nbtorch.results.sensor_facts import SensorFacts

CLEARLY_OFF = 3.0
"""A deviation of so many usual errors is no longer slight."""

_NOISIER = 2.0  # Times the usual jitter. It is judged by a median, which reads a third low in a short event.
_CLEAR_CHANGE = 1.3  # A deviation has grown or eased if it changed by this factor, and by the usual error.


@dataclass(frozen=True, kw_only=True)
class Deviation:
    """`observed - expected` of one sensor over some rows, in its own units.

    Attributes:
        mean: Its mean.
        spread: Its root mean square.
        jitter: The standard deviation of the sensor's own noise from row to row.
        median_jitter: The jitter measured by a median, which no step or spike can raise.
        usual_jitter: The jitter of healthy rows.
        usual_error: The spread of healthy rows.
    """

    mean: float
    spread: float
    jitter: float
    median_jitter: float
    usual_jitter: float
    usual_error: float

    @property
    def is_jitter(self) -> bool:
        """Whether its jitter is far above the usual, and more telling than any shift."""
        is_noisier = self.median_jitter > _NOISIER * self.usual_jitter
        is_shifted = abs(self.mean) > np.maximum(CLEARLY_OFF * self.usual_error, self.jitter)
        return bool(is_noisier and not is_shifted)

    @property
    def is_swing(self) -> bool:
        """Whether it goes to both sides, so that its mean says little. What is neither, is a shift."""
        return abs(self.mean) < self.spread / 2


def is_slight(size: float, sensor: SensorFacts) -> bool:
    """Whether a deviation is within what a healthy sensor shows now and then."""
    return abs(size) < CLEARLY_OFF * sensor.error


def trend(early: float, late: float, sensor: SensorFacts) -> str:
    """`worsening`, `easing` or nothing, for a deviation that went from `early` to `late`."""
    early = abs(early)
    late = abs(late)
    if not abs(late - early) > np.nan_to_num(sensor.error):
        return ""
    if late > _CLEAR_CHANGE * early:
        return "worsening"
    return "easing" if early > _CLEAR_CHANGE * late else ""
