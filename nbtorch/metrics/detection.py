"""How well a monitor's verdicts match known faults.

Every metric takes `faulty` [T]: 1 where a fault acts, 0 on healthy rows, and -1 on rows that count as
neither. A metric with nothing to measure, such as a detection rate without a fault, is NaN rather than 0.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.functional.classification import binary_auroc, binary_average_precision
from torchmetrics.utilities import dim_zero_cat


class _Ratio(Metric):
    """One count over another, both summed over the updates."""

    full_state_update = False
    is_differentiable = False

    numerator: Tensor
    denominator: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.add_state("numerator", torch.tensor(0), dist_reduce_fx="sum")
        self.add_state("denominator", torch.tensor(0), dist_reduce_fx="sum")

    def compute(self) -> Tensor:
        return self.numerator.double() / self.denominator

    def _add(self, numerator: Tensor, denominator: Tensor) -> None:
        self.numerator += numerator.sum()
        self.denominator += denominator.sum()


class DetectionRate(_Ratio):
    """The share of faulty rows that exceed the limit."""

    higher_is_better = True

    def update(self, exceeds: Tensor, faulty: Tensor) -> None:
        self._add(exceeds[faulty == 1], faulty == 1)


class FalseAlarmRate(_Ratio):
    """The share of healthy rows that exceed the limit."""

    higher_is_better = False

    def update(self, exceeds: Tensor, faulty: Tensor) -> None:
        self._add(exceeds[faulty == 0], faulty == 0)


class F1(_Ratio):
    """`2 TP / (2 TP + FP + FN)`, row by row, with no point adjustment."""

    higher_is_better = True

    def update(self, exceeds: Tensor, faulty: Tensor) -> None:
        self._add(2 * exceeds[faulty == 1], exceeds[faulty >= 0].sum() + (faulty == 1).sum())


class EventRecall(_Ratio):
    """The share of faults, each an unbroken stretch of faulty rows, during which there is an alarm.

    As for the other event metrics, an update takes whole runs, and `starts` [T] is true where each begins.
    """

    higher_is_better = True

    def update(self, alarm: Tensor, faulty: Tensor, starts: Tensor | None = None) -> None:
        delays = _delays(alarm, faulty, starts)
        self._add(delays >= 0, torch.ones_like(delays))


class DetectionDelay(_Ratio):
    """The mean number of rows from a fault's first row to its first alarm, over the faults that have one."""

    higher_is_better = False

    def update(self, alarm: Tensor, faulty: Tensor, starts: Tensor | None = None) -> None:
        delays = _delays(alarm, faulty, starts)
        self._add(delays[delays >= 0], delays >= 0)


class FalseEventRate(_Ratio):
    """Alarms that begin on a healthy row, per healthy row. Times the rows in a day, it is a number a day."""

    higher_is_better = False

    def update(self, alarm: Tensor, faulty: Tensor, starts: Tensor | None = None) -> None:
        self._add(_onsets(alarm.bool(), starts)[faulty == 0], faulty == 0)


class _Ranking(Metric):
    """A measure of the scores' order, whatever the limit. A row without a score ranks lowest."""

    full_state_update = False
    is_differentiable = False
    higher_is_better = True

    scores: list[Tensor]
    truths: list[Tensor]
    _measure: Callable[[Tensor, Tensor], Tensor]

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.add_state("scores", [], dist_reduce_fx="cat")
        self.add_state("truths", [], dist_reduce_fx="cat")

    def update(self, score: Tensor, faulty: Tensor) -> None:
        self.scores.append(score.masked_fill(score.isnan(), -torch.inf)[faulty >= 0])
        self.truths.append(faulty[faulty >= 0].long())

    def compute(self) -> Tensor:
        truths = dim_zero_cat(self.truths)
        if len(truths.unique()) < 2:
            return torch.tensor(torch.nan)
        # Ranks, because torchmetrics puts scores above 1 through a sigmoid, where large ones all tie.
        levels, ranks = dim_zero_cat(self.scores).unique(return_inverse=True)
        return self._measure(ranks.double() / len(levels), truths)


class AUROC(_Ranking):
    """The probability that a faulty row scores above a healthy one."""

    _measure = staticmethod(binary_auroc)


class AUPRC(_Ranking):
    """Average precision. Chance is the share of faulty rows."""

    _measure = staticmethod(binary_average_precision)


def _onsets(flags: Tensor, starts: Tensor | None) -> Tensor:
    """True at the first row of each stretch of `flags`."""
    continues = torch.cat([flags.new_zeros(1), flags])[:-1]
    return flags & ~(continues if starts is None else continues & ~starts)


def _delays(alarm: Tensor, faulty: Tensor, starts: Tensor | None) -> Tensor:
    """Count the rows from each fault's start to its first alarm; -1 if it has none."""
    onsets = _onsets(faulty == 1, starts)
    first_rows = onsets.nonzero()[:, 0]
    hits = (alarm.bool() & (faulty == 1)).nonzero()[:, 0]
    faults = onsets.cumsum(0)[hits] - 1
    none = torch.full_like(first_rows, -1)
    return none.scatter_reduce(0, faults, hits - first_rows[faults], "amin", include_self=False)
