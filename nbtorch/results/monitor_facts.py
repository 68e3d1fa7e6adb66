"""What is known of a monitor when its scored rows are turned into events, advisories and findings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from nbtorch.results.sensor_facts import SensorFacts


@dataclass(frozen=True)
class MonitorFacts:
    """The typed form of `Detection.about`, which may be empty. The less it holds, the plainer the sentences.

    Attributes:
        period: The seconds from one row to the next, if the data have times.
        limit: The limit of the overall score.
        neighbours: The columns from which the model predicts each sensor, if it says.
        gains: How far a lasting shift of 1 in each of those moves the sensor's expected value, if it says.
        precision: The healthy precision matrix of the standardised sensors and inputs, if it was kept.
        muted: The sensors that are left out of this run.
    """

    period: float | None
    limit: float
    neighbours: Mapping[str, Sequence[str]]
    gains: Mapping[str, Mapping[str, float]]
    precision: Sequence[Sequence[float]] | None
    muted: Sequence[str]
    _about: Mapping[str, Any]

    @classmethod
    def of(cls, about: Mapping[str, Any] | None) -> Self:
        """Read the plain values that a monitor's `about` gives."""
        about = about or {}
        return cls(
            period=about.get("period_seconds"),
            limit=about.get("limits", {}).get("score", 0),
            neighbours=about.get("neighbours") or {},
            gains=about.get("gains") or {},
            precision=about.get("precision"),
            muted=about.get("muted", ()),
            _about=about,
        )

    def sensor(self, name: str) -> SensorFacts:
        """What is known of one column."""
        return SensorFacts.of(name, self._about)
