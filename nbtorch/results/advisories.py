"""An advisory: a shift in one sensor that came too slowly for an alarm, or has outlasted its alarm."""

from dataclasses import dataclass
from typing import Any

from nbtorch.results.events import Length, Place
from nbtorch.results.symptoms import Echo, Symptom

ADVISORY_GAP = 200
"""The scored rows without a shift that end an advisory: twice the memory of the slowest chart."""

ROWS_OF_A_TREND = 1000
"""In data without times, a trend is the change in so many rows. Otherwise it is the change in a day."""


@dataclass(frozen=True, kw_only=True)
class Advisory:
    """One standing shift.

    Attributes:
        since: The label of its first row; `until` is that of its last.
        length: From `since` to `until`.
        rows: The number of rows in which the advisory was active.
        shift: The mean of `observed - expected`: of late if it is ongoing, and otherwise all through.
        trend: The slope of the shift, by the day or by `ROWS_OF_A_TREND`.
        has_trend: Whether that slope stands out of the noise.
        days: From its first row to its last; None for data without times.
        share_of_range: The size of the deviation over the sensor's healthy range.
    """

    symptom: Symptom
    ongoing: bool
    since: Any
    until: Any
    first_row: int
    last_row: int
    length: Length
    rows: int
    shift: float
    trend: float
    has_trend: bool
    days: float | None
    share_of_range: float
    place: Place | None = None

    @property
    def sensor(self) -> str:
        """The name of its sensor."""
        return self.symptom.sensor.name

    @property
    def leans_on(self) -> str | None:
        """The faulty sensor of which it is an echo, if it is one."""
        return self.symptom.cause.name if isinstance(self.symptom, Echo) else None
