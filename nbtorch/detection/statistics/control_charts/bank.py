"""A bank of control charts under one limit: fast ones for large faults, slow ones for small."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from nbtorch.detection.statistics.base import Reading
from nbtorch.detection.statistics.control_charts.charts import Chart, Charts, Ewma, Shewhart, reading_of
from nbtorch.detection.statistics.control_charts.design import ANCHOR, Design
from nbtorch.detection.statistics.control_charts.recursion import count_repeats
from nbtorch.detection.statistics.highest_chart import highest
from nbtorch.errors import ConfigError, check_flag
from nbtorch.models.base import Explanation
from nbtorch.parts import State, resolve
from nbtorch.signals.stuck import BANK_ALARM, no_readings

_FEWEST_MEMORIES = 20  # The record must be this many times longer than a chart remembers.
# And the chart must have taken this many independent values on a residual. The swing has the heaviest tail.
_FEWEST_VALUES = {"mean": 12, "variance": 12, "swing": 300}


def standard_charts() -> list[Chart]:
    """The charts that a bank chooses from."""
    rates = {"mean": (0.3, 0.1, 0.03, 0.01), "variance": (0.1, 0.03, 0.01), "swing": (0.03, 0.01)}
    return [Shewhart(), *(Ewma(rate, watch) for watch, some in rates.items() for rate in some)]


class Bank(Charts):
    """The highest of many charts, each admitted only where the healthy record can calibrate it.

    Args:
        charts: The candidates, as charts, names or mappings. None is `standard_charts()`.
        recovery: About how many rows the value takes to fall below the limit once a fault has ended.
        stuck: Whether a reading that repeats twice as long as it ever did in training is a fault.
    """

    kind = "bank"

    repeat_weights_: Tensor

    def __init__(
        self,
        charts: Sequence[Chart | str | Mapping[str, Any]] | None = None,
        recovery: int | None = 30,
        stuck: bool = True,
    ) -> None:
        super().__init__(recovery)
        if charts is not None and (isinstance(charts, str | Mapping | Chart) or not charts):
            raise ConfigError(f"The charts of a bank are a list such as [shewhart, cusum], not {charts!r}.")
        check_flag("stuck", stuck)
        self.charts = charts
        self.stuck = stuck

    def designs(self, rows: int) -> list[Design]:
        charts = (
            standard_charts() if self.charts is None else [resolve(Chart, c, "charts") for c in self.charts]
        )
        designs = [design for chart in charts for design in chart.designs(rows)]
        slowest = min(_FEWEST_MEMORIES / rows, max(design.rate for design in designs))
        return [design for design in designs if design.rate >= slowest]

    def admits(self, design: Design, size: Tensor) -> Tensor:
        # The fastest chart always stays, so that no sensor goes unwatched.
        return (size >= _FEWEST_VALUES[design.signal]) | (
            design == max(self.designs(1), key=lambda other: other.rate)
        )

    def fit(self, healthy: list[Explanation]) -> None:
        super().fit(healthy)
        observed = torch.cat([explanation.observed for explanation in healthy])
        longest = count_repeats(observed, torch.stack(no_readings(observed[0])))[0].amax(0)
        ever_moves = longest + 1 < observed.isfinite().sum(0)
        weights = ANCHOR / BANK_ALARM.repeats_needed(longest)
        self.repeat_weights_ = torch.where(ever_moves & self.stuck, weights, 0.0)

    def initial_state(self) -> State:
        return super().initial_state() | {"repeats": torch.stack(no_readings(self.repeat_weights_))}

    def read(self, explanation: Explanation, state: State, limit: Tensor) -> tuple[Reading, State]:
        levels, following = self.levels(explanation, state, limit)
        counts, following["repeats"] = count_repeats(explanation.observed, state["repeats"])
        stuck = counts * self.repeat_weights_
        levels = torch.where(levels < 0, levels, torch.maximum(levels, stuck))
        reconstruction = explanation.reconstruction and partial(
            _stuck_first, explanation.reconstruction, stuck, limit
        )
        return reading_of(highest(levels), levels, limit, reconstruction), following


def _stuck_first(reconstruction: Any, stuck: Tensor, limit: Tensor, rows: Tensor | slice) -> Tensor:
    is_stuck = stuck[rows] > limit
    return torch.where(is_stuck.any(1, keepdim=True), is_stuck.to(stuck).log(), reconstruction(rows))
