"""What is known of each sensor when scored rows are put into words."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from nbtorch.signals.angles import full_turn

_LEAST_SPAN = 0.05
"""Of a sensor's level. One that hardly moves, such as a governed speed, is not ranked by its flutter."""

# A linear model expects no exact 0 or 1, so a signal within these shares of its range counts as off.
_NEARLY_OFF = 0.1
_NEARLY_OFF_SWITCH = 0.5


@dataclass(frozen=True)
class SensorFacts:
    """What the sensor sheet and the training record say of a column. A number that they lack is NaN.

    Attributes:
        name: The column.
        title: What a sentence calls it.
        is_angle: Whether it wraps round. Its expected value is then within half a turn of its reading.
        is_held: Whether the reader repeats its last reading, as for a tag that is logged on change.
        least, most: The instrument's range, from the sheet.
        low, high: The range of nearly all healthy readings.
        lowest, highest: The extremes of the training record, stops included.
        error: The root mean square of `observed - expected` when healthy.
        accepted: A lasting deviation that the user has accepted as healthy, or 0.
        noise: The standard deviation of its own jitter from row to row.
        roughness: That jitter together with what the process adds.
        resting: Values that it holds for long when healthy, such as 0 when off.
        flat_rows, blank_rows: The longest that it usually holds any other value, or has none.
        stopped_flat_rows, stopped_blank_rows: The same while the plant is stopped.
        moves_when_stopped: None if training had no readings from a stop.
    """

    name: str
    title: str
    unit: str = ""
    is_angle: bool = False
    is_switch: bool = False
    is_held: bool = False
    least: float = math.nan
    most: float = math.nan
    mean: float = math.nan
    deviation: float = math.nan
    low: float = math.nan
    high: float = math.nan
    lowest: float = math.nan
    highest: float = math.nan
    error: float = math.nan
    accepted: float = 0.0
    noise: float = math.nan
    roughness: float = math.nan
    resting: Sequence[float] = ()
    flat_rows: float = math.nan
    blank_rows: float = math.nan
    stopped_flat_rows: float = math.nan
    stopped_blank_rows: float = math.nan
    moves_when_stopped: bool | None = None

    @classmethod
    def of(cls, name: str, about: Mapping[str, Any]) -> "SensorFacts":
        """Gather the facts of a column from a monitor's `about`, which may be empty."""
        sheet = (about.get("sheet") or {}).get(name) or {}
        title = sheet.get("description") or name
        known = (about.get("baseline") or {}).get(name, {}) | {
            "title": f"the rise in {title} a row" if sheet.get("kind") == "counter" else title,
            "unit": sheet.get("unit") or ("°" if sheet.get("kind") == "angle" else None),
            "is_angle": sheet.get("kind") == "angle",
            "is_held": bool(sheet.get("hold")),
            "least": sheet.get("low"),
            "most": sheet.get("high"),
        }
        return cls(name, **{f.name: known[f.name] for f in fields(cls) if known.get(f.name) is not None})

    @property
    def turn(self) -> float:
        """A full turn of an angle, in degrees or radians as its unit says. 0 for any other sensor."""
        return full_turn(self.unit) if self.is_angle else 0.0

    def span(self, level: float = math.nan) -> float:
        """The range against which a deviation is large or small. `level` serves if nothing is known."""
        if self.is_angle:
            return self.turn / 2
        healthy = float(np.fmax(self.high - self.low, _LEAST_SPAN * abs(self.mean)))
        return next((size for size in (healthy, self.most - self.least, abs(level)) if size > 0), 1.0)

    def is_idle(self, reading: float, deviation: float) -> bool:
        """Whether it rests, as a pump that is off does, and the model expects nearly that of it."""
        reach = _NEARLY_OFF_SWITCH if self.is_switch else _NEARLY_OFF
        return (self.is_switch or reading in self.resting) and abs(deviation) < reach * self.span()

    def bounds(self) -> tuple[float, float]:
        """Beyond these a reading is further from all of training than that is wide."""
        if self.is_angle:
            return math.nan, math.nan
        reach = max(self.highest - self.lowest, self.span())
        return self.lowest - reach, self.highest + reach

    def is_far(self, reading: float) -> bool:
        """Whether a reading lies beyond those `bounds`."""
        low, high = self.bounds()
        return reading < low or reading > high
