"""One score from several statistics. Each is first divided by its own limit, which gives one scale.

    highest    score = max_i S_i / L_i          any statistic alone raises the alarm
    mean       score = sum_i w_i S_i / L_i      they agree, or one is well over its limit

The mean is quiet where unlike models err at different times, and keen where each sees a part of a fault.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nbtorch.detection.statistics.base import Reading, Statistic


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

    def score(self, values: Mapping[str, Any], limits: Mapping[str, Any]) -> Any:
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

    def limits_in_force(self, limits: Mapping[str, float], usual: Mapping[str, float]) -> dict[str, float]:
        """The value at which each statistic takes the score over its limit, with the others as `usual`."""
        factor = 1.0 if len(self.names) == 1 else limits["score"]
        return {name: factor * limits[name] for name in self.names}


class WeightedMean:
    """The score is the weighted mean of the statistics over their limits. It has the methods of `Highest`."""

    is_mean = True

    def __init__(self, weights: Mapping[str, float]) -> None:
        self.shares = {name: weight / sum(weights.values()) for name, weight in weights.items()}

    def score(self, values: Mapping[str, Any], limits: Mapping[str, Any]) -> Any:
        first, *others = [values[name] * (share / limits[name]) for name, share in self.shares.items()]
        return sum(others, first)

    def contributions(self, readings: Mapping[str, Reading], limits: Mapping[str, float]) -> Tensor:
        score = self.score({name: reading.value for name, reading in readings.items()}, limits)
        total = 0 * score[:, None]  # NaN in a row without a score.
        for name, share in self.shares.items():
            total = total.add(readings[name].contributions(), alpha=share / limits[name])
        return total

    def limits_in_force(self, limits: Mapping[str, float], usual: Mapping[str, float]) -> dict[str, float]:
        room = max(limits["score"] - self.score(usual, limits), 0.0)
        return {name: usual[name] + room * limits[name] / share for name, share in self.shares.items()}


def joining_of(statistics: Sequence[Statistic]) -> Highest | WeightedMean:
    """The mean if there are several statistics and any has a weight, or else the highest."""
    if len(statistics) == 1 or all(statistic.weight is None for statistic in statistics):
        return Highest([statistic.name for statistic in statistics])
    return WeightedMean({statistic.name: statistic.weight or 1.0 for statistic in statistics})
