"""What all statistics share that are the highest of many control charts."""

import math
from statistics import NormalDist

import torch
from torch import Tensor

from nbtorch.detection.statistics.base import Statistic

UNSCORED = -1.0
"""The level of a sensor that has no residual."""


class HighestChart(Statistic):
    """Base of the statistics whose value is the highest level of their charts, in standard deviations."""

    def parametric_limit(self, rate: float) -> float:
        """Šidák's bound: as if every chart on every sensor were a separate normal test."""
        each = -math.expm1(math.log1p(-rate) / self.comparisons())
        return NormalDist().inv_cdf(1 - max(each, 1e-15))


def highest(levels: Tensor) -> Tensor:
    """The highest of `levels` [T, m], and NaN where no sensor was scored. Shape: [T]."""
    value = levels.amax(1)
    return value.masked_fill(value < 0, torch.nan)
