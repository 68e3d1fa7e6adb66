"""Shewhart, EWMA and CUSUM charts on the residuals of any model.

Each runs on every residual of every sensor, and its value is the highest of them, in standard deviations
(see `design.py`). Page (1954) gave the CUSUM and Roberts (1959) the EWMA.

Example:
    `Monitor("pca", statistics=[Ewma(rate=0.05), Cusum(watch="variance")])`
"""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from nbtorch.detection.statistics.base import Reading
from nbtorch.detection.statistics.control_charts.design import Design, HealthySignal, gain_and_shift, mean_of
from nbtorch.detection.statistics.control_charts.recursion import MIRROR, SIGNALS, Coefficients, advance
from nbtorch.detection.statistics.highest_chart import HighestChart, highest
from nbtorch.detection.statistics.shares import shares_of_levels
from nbtorch.errors import ConfigError, check_choice, check_count
from nbtorch.models.base import Explanation
from nbtorch.numerics.autocorrelation import effective_size
from nbtorch.numerics.kernels import runs_compiled
from nbtorch.parts import State

_HIGHEST_CEILING = 2.0  # Over the limit: high enough that noise in a lasting fault does not end its alarm.
_RECONSTRUCTION_SHARE = 0.6  # Over half, so that a sensor which alone explains a row ranks first.


class Charts(HighestChart):
    """Base of the statistics that are the highest level of some control charts.

    Args:
        recovery: About how many rows the value takes to fall below the limit once a fault has ended.
            None lets it take as long as it does in the textbooks.
    """

    standard_: Tensor
    by_chart_: Tensor
    by_residual_: Tensor

    def __init__(self, recovery: int | None) -> None:
        super().__init__()
        if recovery is not None:
            check_count("recovery", recovery)
        self.recovery = recovery

    def designs(self, rows: int) -> list[Design]:
        """The recursions to run, given so many healthy rows."""
        raise NotImplementedError

    def admits(self, design: Design, size: Tensor) -> Tensor:
        """Whether to run a chart on each residual, given how many independent values it took there."""
        return torch.ones_like(size, dtype=torch.bool)

    def fit(self, healthy: list[Explanation]) -> None:
        views = healthy[0].residual.shape[1]
        z = torch.cat([explanation.residual.flatten(1) for explanation in healthy])
        z = z[z.isfinite().any(1)]
        mean = mean_of(z).nan_to_num()
        deviation = mean_of(z.sub_(mean).square()).sqrt()
        self.standard_ = torch.stack([mean, torch.where(deviation > 1e-9, 1 / deviation, 1.0)])
        z *= self.standard_[1]

        by_chart = []
        by_residual = []
        wanted = self.designs(len(z))
        for position, name in enumerate(SIGNALS):
            designs = [design for design in wanted if design.signal == name]
            if not designs:
                continue
            record = HealthySignal.of(z, name, views)
            sizes = effective_size(record.values, [design.rate for design in designs])
            for design, size in zip(designs, sizes, strict=True):
                mirror = -1.0 if design.is_two_sided else 0.0
                by_chart.append(
                    [position, design.terms.keep, design.terms.floor, mirror, self._ceiling(design)]
                )
                by_residual.append(
                    torch.where(self.admits(design, size), gain_and_shift(design, record, size), 0.0)
                )
        self.by_chart_ = z.new_tensor(by_chart).T.contiguous()
        self.by_residual_ = torch.stack(by_residual, 1)

    def initial_state(self) -> State:
        _, charts, residuals = self.by_residual_.shape
        return {"charts": self.standard_.new_zeros(charts + 1, residuals)}

    def forward(self, explanation: Explanation, state: State) -> tuple[Reading, State]:
        # Without a limit, nothing cuts back the values that one will be set on.
        return self.read(explanation, state, self.standard_.new_tensor(math.inf))

    def read(self, explanation: Explanation, state: State, limit: Tensor) -> tuple[Reading, State]:
        levels, following = self.levels(explanation, state, limit)
        return reading_of(highest(levels), levels, limit, explanation.reconstruction), following

    def levels(self, explanation: Explanation, state: State, limit: Tensor) -> tuple[Tensor, State]:
        """Each sensor's highest level [T, m], and the next state."""
        terms = Coefficients(self.standard_, self.by_chart_, self.by_residual_)
        levels, memory = advance(explanation.residual, state["charts"], limit, terms)
        return levels, {"charts": memory}

    def comparisons(self) -> float:
        gain, _ = self.by_residual_
        sides = 1 - self.by_chart_[MIRROR]
        return float(((gain != 0).sum(1) * sides).sum())

    def _ceiling(self, design: Design) -> float:
        if self.recovery is None:
            return math.inf
        return math.exp(min(design.rate * self.recovery, math.log(_HIGHEST_CEILING)))


def reading_of(value: Tensor, levels: Tensor, limit: Tensor, reconstruction: Any) -> Reading:
    """A value, shared out among the sensors.

    Args:
        value: [T] the highest of the levels.
        levels: [T, m], negative for a sensor that was not scored.
        limit: Rows above it are worth a closer look.
        reconstruction: See `Explanation`.
            A faulty sensor upsets the residuals of all that are predicted from it, so levels can mislead.
    """
    return Reading(value, partial(_contributions, levels, value, limit, reconstruction))


def _contributions(levels: Tensor, value: Tensor, limit: Tensor, reconstruction: Any) -> Tensor:
    shares = shares_of_levels(levels, value)
    exceeds = value > limit
    if reconstruction is not None and (not runs_compiled(value) or exceeds.any()):
        rows = exceeds if runs_compiled(value) else slice(None)
        likely = reconstruction(rows).masked_fill(levels[rows] < 0, -torch.inf).softmax(1).nan_to_num()
        shares[rows] = shares[rows].lerp(likely, _RECONSTRUCTION_SHARE * exceeds[rows, None].to(likely))
    return shares * value[:, None]


class Chart(Charts):
    """Base of the single charts, which `watch` the `mean`, the `variance` or the `swing` of the residuals.

    The variance is charted by the residual's distance from its recent mean, which is nearly as sharp as
    the square and minds a spike far less. The swing is the size of the smoothed residual: it shows slow
    random variation.
    """

    def __init__(self, watch: str, recovery: int | None) -> None:
        super().__init__(recovery)
        check_choice("watch", watch, SIGNALS)
        self.watch = watch

    @property
    def name(self) -> str:
        return self.kind if self.watch == "mean" else f"{self.kind}_{self.watch}"


class Shewhart(Chart):
    """Judges each row alone: the quickest at large faults.

    Args:
        watch: `mean`, `variance` or `swing`.
    """

    kind = "shewhart"

    def __init__(self, watch: str = "mean") -> None:
        super().__init__(watch, None)

    def designs(self, rows: int) -> list[Design]:
        return [Design(self.watch, 1.0)]

    def _ceiling(self, design: Design) -> float:
        return 1.0  # It has no memory to cut back.


class Ewma(Chart):
    """An exponentially weighted moving average, `s += rate * (signal - s)`.

    Args:
        rate: The weight of the newest row. The lower, the smaller the shift that it finds, and the later.
        watch: `mean`, `variance` or `swing`.
        recovery: About how many rows it takes to fall back after a fault; None is the textbook chart.
    """

    kind = "ewma"

    def __init__(self, rate: float = 0.1, watch: str = "mean", recovery: int | None = 30) -> None:
        super().__init__(watch, recovery)
        if not isinstance(rate, int | float) or not 0 < rate <= 1:
            raise ConfigError(f"The rate of an EWMA must be above 0 and at most 1, not {rate!r}.")
        self.rate = rate

    def designs(self, rows: int) -> list[Design]:
        return [Design(self.watch, float(self.rate))]


class Cusum(Chart):
    """A cumulative sum, `s = max(0, s + signal - shift / 2)`, on both sides for the mean.

    The signal is measured in its long-run deviation, and any drift in training is added to the slack.

    Args:
        shift: The change, in deviations of the signal, that it finds soonest.
        watch: `mean`, `variance` or `swing`.
        recovery: About how many rows it takes to fall back after a fault; None is the textbook chart.
    """

    kind = "cusum"

    def __init__(self, shift: float = 1.0, watch: str = "mean", recovery: int | None = 30) -> None:
        super().__init__(watch, recovery)
        if not isinstance(shift, int | float) or not 0 < shift <= 4:
            raise ConfigError(
                f"The shift of a CUSUM must be above 0 and at most 4 standard deviations, not {shift!r}."
            )
        self.shift = shift

    def designs(self, rows: int) -> list[Design]:
        sides = (1.0, -1.0) if self.watch == "mean" else (1.0,)
        return [Design(self.watch, self.shift**2 / 20, self.shift / 2, side) for side in sides]
