"""One score from several statistics S_i. Each is first divided by its own limit L_i, which gives one scale.

    highest    score = max_i S_i / L_i
    mean       score = the greater of  sum_i w_i S_i / L_i  and  0.27 max_i (S_i - U_i) / (L_i - U_i)

U_i is the usual value of a statistic. The mean is quiet where unlike models err at different times, and keen
where each sees a part of a fault. By its second term, no light member is outvoted on a large fault.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nbtorch.detection.statistics.base import Reading, Statistic

_ALONE = 0.27  # A new season seldom takes a member three times as far from usual as its limit is.
_LEAST_REACH = 0.15  # A share of a limit. A member that hardly varies must still rise by something visible.
_LIGHT = 0.5  # A member with more of the weight cannot be outvoted.
_TINY = 1e-300  # A score of 0 has contributions of 0.


def overall_score(values: Mapping[str, Any], limits: Mapping[str, Any], names: list[str]) -> Any:
    """A lone statistic as it is; of several, the largest ratio of one to its limit."""
    if len(names) == 1:
        return values[names[0]]
    ratios = [values[name] / limits[name] for name in names]
    return torch.stack(ratios).amax(0) if isinstance(ratios[0], Tensor) else float(np.max(ratios))


class Highest:
    """The score is that of the statistic which is furthest over its limit."""

    is_mean = False

    def __init__(self, names: list[str]) -> None:
        self.names = names

    def score(self, values: Mapping[str, Any], limits: Mapping[str, float]) -> Any:
        """The score from the `values` of the statistics, which are tensors [T] or plain numbers."""
        return overall_score(values, limits, self.names)

    def contributions(self, readings: Mapping[str, Reading], limits: Mapping[str, float]) -> Tensor:
        """Each sensor's share [T, m] of the score; NaN where there is none."""
        if len(readings) == 1:
            (reading,) = readings.values()
            return reading.contributions().masked_fill(reading.value.isnan()[:, None], torch.nan)
        ratios = torch.stack([reading.value / limits[name] for name, reading in readings.items()])
        highest, leader = ratios.max(0)
        each = torch.stack([reading.contributions() / limits[name] for name, reading in readings.items()])
        shares = each.take_along_dim(leader[None, :, None], dim=0)[0]
        return shares.masked_fill(highest.isnan()[:, None], torch.nan)

    def limits_in_force(self, limits: Mapping[str, float]) -> dict[str, float]:
        """The value at which each statistic takes the score over its limit, while the others are as usual."""
        factor = 1.0 if len(self.names) == 1 else limits["score"]
        return {name: factor * limits[name] for name in self.names}


class WeightedMean:
    """The score is a weighted mean of the statistics over their limits. It has the methods of `Highest`."""

    is_mean = True

    def __init__(self, weights: Mapping[str, float], usual: Mapping[str, float]) -> None:
        self.shares = {name: weight / sum(weights.values()) for name, weight in weights.items()}
        self.usual = usual
        self._light = [name for name, share in self.shares.items() if share <= _LIGHT]

    def score(self, values: Mapping[str, Any], limits: Mapping[str, float]) -> Any:
        mean = self._mean(values, limits)
        alone = [(values[name] - self.usual[name]) * self._gain(name, limits) for name in self._light]
        if isinstance(mean, Tensor):
            return torch.stack([mean, *alone]).amax(0)
        return max([mean, *alone])  # NaN if the mean is, as it comes first.

    def contributions(self, readings: Mapping[str, Reading], limits: Mapping[str, float]) -> Tensor:
        values = {name: reading.value for name, reading in readings.items()}
        stretch = self.score(values, limits) / self._mean(values, limits).clamp(min=_TINY)
        factors = {name: stretch[:, None] * (share / limits[name]) for name, share in self.shares.items()}
        first, *others = factors
        total = readings[first].contributions() * factors[first]
        for name in others:
            total.addcmul_(readings[name].contributions(), factors[name])
        return total

    def limits_in_force(self, limits: Mapping[str, float]) -> dict[str, float]:
        room = max(limits["score"] - self._mean(self.usual, limits), 0.0)
        rises = {name: room * limits[name] / share for name, share in self.shares.items()}
        for name in self._light:
            rises[name] = min(rises[name], limits["score"] / self._gain(name, limits))
        return {name: self.usual[name] + rise for name, rise in rises.items()}

    def _mean(self, values: Mapping[str, Any], limits: Mapping[str, float]) -> Any:
        first, *others = [values[name] * (share / limits[name]) for name, share in self.shares.items()]
        return sum(others, first)

    def _gain(self, name: str, limits: Mapping[str, float]) -> float:
        """What a member's rise above its usual value is multiplied by, to count alone."""
        return _ALONE / max(limits[name] - self.usual[name], _LEAST_REACH * limits[name])


def joining_of(statistics: Sequence[Statistic], usual: Mapping[str, float] | None) -> Highest | WeightedMean:
    """The mean if there are several statistics and any has a weight, or else the highest."""
    if len(statistics) == 1 or all(statistic.weight_in_score is None for statistic in statistics):
        return Highest([statistic.name for statistic in statistics])
    weights = {statistic.name: statistic.weight_in_score or 1.0 for statistic in statistics}
    return WeightedMean(weights, usual or dict.fromkeys(weights, 0.0))
