"""A statistic turns a model's explanation into one number a row: larger is less normal."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from nbtorch.errors import ConfigError
from nbtorch.models.base import Explanation, NormalModel
from nbtorch.parts import Module, State
from nbtorch.training.training import Training


@dataclass(frozen=True)
class Reading:
    """A statistic on T rows.

    Attributes:
        value: [T] not negative; NaN where the row cannot be scored.
        contributions: Gives [T, m], each sensor's share of `value`. A live monitor seldom asks.
        parts: Named lesser statistics [T], such as one a block. Each gets its own limit and alarm
            in the scores, but has no say in the overall score.
        standing: [T] whether any sensor has a standing shift that no longer alarms, and [T, m] which.
    """

    value: Tensor
    contributions: Callable[[], Tensor]
    parts: Mapping[str, Tensor] = field(default_factory=dict)
    standing: tuple[Tensor, Tensor] | None = None


class Sensitivity(NamedTuple):
    """The smallest lasting bias that is found in each sensor, and its working range, in physical units."""

    bias: Tensor
    ranges: Tensor


class FitContext(NamedTuple):
    """What a statistic needs to fit a model of its own: the names of the columns, and how to train."""

    sensors: list[str]
    inputs: list[str]
    training: Training


def by_name(readings: Mapping[str, Reading]) -> dict[str, Tensor]:
    """The value of each statistic, and of each of its parts."""
    values: dict[str, Tensor] = {}
    for name, reading in readings.items():
        values |= {name: reading.value, **reading.parts}
    return values


def end_to_end(runs: Iterable[Mapping[str, Reading]]) -> dict[str, Tensor]:
    """The value of each statistic and part over the readings of several runs, joined in their order."""
    each = [by_name(readings) for readings in runs]
    return {name: torch.cat([values[name] for values in each]) for name in each[0]}


class Statistic(Module):
    """Base of the statistics. A subclass sets `kind`, by which users choose it."""

    lasting: ClassVar[tuple[str, ...]] = ()
    """The keys of its state that are kept across a gap in time. Only a new run starts them afresh."""

    weight_in_score: float | None = None
    """Its weight in the monitor's score. If no statistic has one, the score is that of the highest."""

    @property
    def name(self) -> str:
        """The name of the statistic's column in the scores."""
        return self.kind

    def fit(self, healthy: list[Explanation]) -> None:
        """Learn from the explanations of the training runs, which may hold NaN rows."""

    def fit_in_context(self, healthy: list[Explanation], context: FitContext) -> None:
        """Like `fit`, for a statistic that needs more than the explanations. A monitor calls this."""
        self.fit(healthy)

    def initial_state(self) -> State:
        """The memory at the start of a run."""
        return {}

    def forward(self, explanation: Explanation, state: State) -> tuple[Reading, State]:
        """Read the next rows of a run, without changing `state` in place."""
        raise NotImplementedError

    def read(self, explanation: Explanation, state: State, limit: Tensor) -> tuple[Reading, State]:
        """Like `forward`, once there is a limit. A chart uses it to fall back promptly after a fault."""
        # Users' statistics for version 1.0 look for the limit in their state; ours override this instead.
        reading, following = self.forward(explanation, state | {"limit": limit})
        return reading, {key: value for key, value in following.items() if key != "limit"}

    def parametric_limit(self, rate: float) -> float:
        """The limit that theory gives for independent Gaussian data."""
        raise ConfigError(f"The statistic {self.name} has no parametric limit. Use limit=held_out.")

    def comparisons(self) -> float:
        """How many one-sided normal tests the value is the highest of; 0 if it is no such thing.

        A limit that rests on few rows is then drawn towards the `parametric_limit`.
        """
        return 0

    def averaged_rows(self) -> float:
        """Over about how many rows the value is averaged. The more, the less a short record knows of it."""
        return 1.0

    def accept(self, healthy: list[Explanation], sensors: Tensor, dragged: Tensor, limit: float) -> None:
        """Take a period as healthy after all. A statistic that overrides this can take `Monitor.accept`.

        Args:
            healthy: The explanations of the period's runs.
            sensors: [m] true for those that it was healthy for.
            dragged: [m] true for those that are off only because their expected value leans on these.
            limit: The value above which this statistic raises an alarm.
        """
        raise NotImplementedError

    def explained(self, runs: list[Explanation]) -> list[Explanation]:
        """The runs as this statistic reads them, which differs if it has a model of its own."""
        return runs

    def accepted_levels(self) -> Tensor | None:
        """The lasting deviation that `accept` has made normal in each sensor, in physical units.

        Shape: [m].
        """
        return None

    def set_deadband(self, sizes: Tensor) -> None:
        """Raise no alarm for a deviation under `sizes` [m], in physical units. Override it to offer that."""
        raise NotImplementedError

    def sensitivity(self, limit: float) -> Sensitivity | None:
        """The smallest lasting biases that it finds under `limit`, if it can say."""
        return None

    def shared_bias(self, sensors: Tensor, limit: float, model: NormalModel) -> float:
        """The smallest bias that it finds in the residuals of `model`, if all these `sensors` [m] have it.

        The bias is in physical units. It is infinite if the statistic finds none, or cannot say.
        """
        return math.inf

    @property
    def can_accept(self) -> bool:
        """Whether it has its own `accept`."""
        return type(self).accept is not Statistic.accept

    @property
    def has_deadband(self) -> bool:
        """Whether it has its own `set_deadband`."""
        return type(self).set_deadband is not Statistic.set_deadband

    def summary(self) -> dict[str, Any]:
        """Plain facts about the fitted statistic, for `metrics.json` and the report."""
        return {}

    def columns(self, explanation: Explanation, limit: Tensor, sensors: list[str]) -> dict[str, Tensor]:
        """Further columns [T] for the scores, such as the edges of a band."""
        return {}
