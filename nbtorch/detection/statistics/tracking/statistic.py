"""Control charts against baselines that follow each sensor's healthy wander."""

from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from nbtorch.detection.statistics.base import Reading, Sensitivity
from nbtorch.detection.statistics.highest_chart import HighestChart
from nbtorch.detection.statistics.shares import shares_of_levels
from nbtorch.detection.statistics.tracking.compiled import run_charts
from nbtorch.detection.statistics.tracking.equations import BASELINE, NO_LIMIT, VARIANCE, Rows, Scales
from nbtorch.detection.statistics.tracking.recursion import Charted, Memory, advance
from nbtorch.detection.statistics.tracking.scales import (
    Residuals,
    learn_scales,
    longest_repeats,
    measure,
    settled_memory,
    tolerance_of,
)
from nbtorch.detection.statistics.tracking.signals import (
    LEVEL,
    SIGNALS,
    initial_filters,
    is_two_sided,
    run_signals,
    signals_of,
)
from nbtorch.errors import check_count, check_flag
from nbtorch.models.base import Explanation
from nbtorch.numerics.bisection import smallest_success
from nbtorch.numerics.kernels import as_arrays, as_tensors, runs_compiled
from nbtorch.parts import State
from nbtorch.signals.stuck import AFTER_ACCEPTING

_TRIAL_ROWS = 200  # A bias counts as found if it is in alarm for half of this many rows.
_LARGEST_TRIAL = 128  # The largest bias that is tried, over the limit of the keenest chart.
_HALVINGS = 8  # They find the bias to 2 %.
_ACCEPTED_LEVEL = 4.0  # An accepted period would reach the limit as seldom as a normal variable does this.


class Tracking(HighestChart):
    """The highest of several EWMA charts on each sensor's level, jumps, noise and swing.

    A slow or lasting shift ends as a standing advisory, so that no single sensor holds the plant in alarm.

    Args:
        wandering: Whether a baseline may follow the slow wander that its signal showed in training.
        patience: The most rows for which one unchanging fault stays an alarm. Then it is an advisory.
        stuck: Whether a reading that repeats three times as long as it ever did in training is a fault.
    """

    kind = "tracking"
    lasting = ("baselines", "filters")

    start_: Tensor
    units_: Tensor
    ranges_: Tensor

    def __init__(self, wandering: bool = True, patience: int = 2200, stuck: bool = True) -> None:
        super().__init__()
        check_flag("wandering", wandering)
        check_count("patience", patience, least=100)
        check_flag("stuck", stuck)
        self.wandering = wandering
        self.patience = patience
        self.stuck = stuck

    def fit(self, healthy: list[Explanation]) -> None:
        learned = learn_scales(Residuals.of(healthy), self.wandering, self.patience)
        self.start_ = learned.start
        self.units_ = learned.units
        self.ranges_ = learned.ranges
        if not self.stuck:
            learned.scales.most_repeats.fill_(torch.inf)
        self._keep(learned.scales)

    def initial_state(self) -> State:
        charts = torch.zeros_like(self._scales.variance)
        return {"charts": charts, "baselines": self.start_, "filters": initial_filters(self.units_)}

    def forward(self, explanation: Explanation, state: State) -> tuple[Reading, State]:
        return self.read(explanation, state, self.units_.new_tensor(NO_LIMIT))

    def read(self, explanation: Explanation, state: State, limit: Tensor) -> tuple[Reading, State]:
        memory = Memory(state["charts"], state["baselines"])
        if runs_compiled(limit):
            charted, memory, filters = self._read_arrays(explanation, memory, state["filters"], limit.item())
        else:
            signals, repeats, filters = signals_of(
                explanation.residual, explanation.observed, state["filters"]
            )
            rows = Rows(signals, repeats, explanation.observed, explanation.expected)
            charted, memory = advance(self._scales, rows, memory, limit)
        contributions = partial(_contributions, charted)
        reading = Reading(charted.value, contributions, standing=(charted.advisory, charted.standing))
        return reading, {"charts": memory.charts, "baselines": memory.lasting, "filters": filters}

    def comparisons(self) -> float:
        signal = self._scales.signal
        return float((len(signal) + is_two_sided(signal).sum()) * len(self.units_))

    def set_deadband(self, sizes: Tensor) -> None:
        scales = self._scales
        least_shift = scales.least_shift.maximum(sizes / self.units_)
        self._keep(scales._replace(deadband=sizes, least_shift=least_shift))

    def accept(self, healthy: list[Explanation], sensors: Tensor, dragged: Tensor, limit: float) -> None:
        """Start the baselines where the period ended, and no longer report its levels as advisories.

        A sensor that would still alarm on the period has its charts widened just enough. None is narrowed.
        """
        old = self._scales
        period = Residuals.of(healthy)
        signals, repeats, _ = signals_of(period.residual, period.observed, initial_filters(self.units_))
        is_mean = is_two_sided(torch.arange(len(SIGNALS)))[:, None]
        level = (signals - old.centre).nanmedian(0).values.nan_to_num()
        lasting = self.start_.clone()
        lasting[BASELINE] = torch.where(is_mean, level, level.clamp(min=0))
        lasting[VARIANCE] = settled_memory(old)[VARIANCE]

        rows = Rows(signals, repeats, period.observed, period.observed - period.error)
        charted, _ = advance(
            old, rows, Memory(torch.zeros_like(old.variance), lasting), level.new_tensor(limit)
        )
        is_widened = sensors & (charted.levels > limit).any(0)
        is_moved = (sensors | (dragged & is_mean)) & signals[:, LEVEL].isfinite().any(0)

        seen = measure(old, signals, lasting)
        baseline = seen.lasting[BASELINE]
        needed_variance = (seen.chart_scales * _ACCEPTED_LEVEL / limit).square()
        needed_repeats = AFTER_ACCEPTING.repeats_needed(
            longest_repeats(period.observed, repeats, old.resting)
        )
        is_new_level = is_moved & (baseline.abs() > limit * old.tolerance)
        new = old._replace(
            variance=old.variance.maximum(torch.where(is_widened, needed_variance, 0.0)),
            lowest=old.lowest.minimum(torch.where(is_moved, seen.lowest, 0.0)),
            highest=old.highest.maximum(torch.where(is_moved, seen.highest, 0.0)),
            accepted=torch.where(is_new_level, baseline, old.accepted),
            most_repeats=old.most_repeats.maximum(torch.where(is_widened, needed_repeats, 0.0)),
        )
        self._keep(new._replace(tolerance=tolerance_of(new)))
        start = self.start_.clone()
        start[BASELINE] = torch.where(is_moved, baseline, start[BASELINE])
        self.start_ = start

    def accepted_levels(self) -> Tensor:
        return self._scales.accepted[LEVEL] * self.units_

    def sensitivity(self, limit: float) -> Sensitivity:
        return Sensitivity(self.detectable_bias(limit), self.ranges_)

    def detectable_bias(self, limit: float) -> Tensor:
        """The smallest lasting bias that it finds, in physical units; infinite if it finds none. Shape: [m].

        Biases of many sizes are tried on the charts and the settled baselines, without noise. With noise,
        one of that size is in alarm for about half of the time.
        """
        scales = self._scales
        memory = Memory(torch.zeros_like(scales.variance), settled_memory(scales))
        keenest_scale = (scales.tolerance[LEVEL].square() + memory.lasting[VARIANCE, LEVEL]).sqrt()
        keenest = (limit * keenest_scale).maximum(scales.least_shift)
        zeros = keenest.new_zeros(_TRIAL_ROWS, len(keenest))

        def is_found(bias: Tensor) -> Tensor:
            signals = scales.centre.repeat(_TRIAL_ROWS, 1, 1)
            signals[:, LEVEL] += bias
            rows = Rows(signals, repeats=zeros, observed=zeros + bias * self.units_, expected=zeros)
            charted, _ = advance(scales, rows, memory, keenest.new_tensor(limit))
            return (charted.levels > limit).double().mean(0) >= 0.5

        return self.units_ * smallest_success(is_found, keenest / 2, keenest * _LARGEST_TRIAL, _HALVINGS)

    def _read_arrays(
        self, explanation: Explanation, memory: Memory, filters: Tensor, limit: float
    ) -> tuple[Charted, Memory, Tensor]:
        """`signals_of` and `advance` with no tensors between them. Conversions are most of a row's cost."""
        residual = np.ascontiguousarray(explanation.residual.numpy())
        observed = np.ascontiguousarray(explanation.observed.numpy())
        expected = np.ascontiguousarray(explanation.expected.numpy())
        signals, repeats, filters_after = run_signals(residual, observed, filters.numpy())
        rows = Rows(signals, repeats, observed, expected)
        charted, after, _ = run_charts(self._arrays, rows, as_arrays(memory), limit, 0)
        return Charted(*as_tensors(charted)), Memory(*as_tensors(after)), torch.from_numpy(filters_after)

    @property
    def _scales(self) -> Scales:
        return Scales(*(getattr(self, f"{name}_") for name in Scales._fields))

    @cached_property
    def _arrays(self) -> Scales:
        return as_arrays(self._scales)

    def _keep(self, scales: Scales) -> None:
        vars(self).pop("_arrays", None)
        for name, tensor in scales._asdict().items():
            setattr(self, f"{name}_", tensor.clone())


def _contributions(charted: Charted) -> Tensor:
    return shares_of_levels(charted.levels, charted.value).mul_(charted.value[:, None])
