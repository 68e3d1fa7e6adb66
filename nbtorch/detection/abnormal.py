"""Finding the parts of a "normal" record that do not look normal."""

from itertools import product
from typing import Any

import numpy as np
import torch

from nbtorch.detection.statistics.control_charts.recursion import Terms, path, signal_of
from nbtorch.models.base import Explanation

_RATE = 0.1
# In robust deviations: what makes a period, and where it ends.
_ABNORMAL = 15.0
_RAISED = 5.0
_LEAST_DEVIATION = 0.02  # A share of the residual's deviation, for one that is mostly exact.
_SENSORS_AT_ONCE = 64  # Keeps the intermediate tensors of a wide table small.
_LONG_SHARE = 0.01  # A share of the record. A shorter period hardly moves a scale or a limit.
_RARE_SHARE = 0.07  # If long periods add up to more, they are the plant's own ways and will come again.


def rare_and_long(periods: list[list[Any]], rows: int) -> list[list[Any]]:
    """Select the abnormal `periods` that would make a monitor blind, in a record of `rows` rows."""
    long = [period for period in periods if period[1] - period[0] >= _LONG_SHARE * rows]
    return long if sum(last - first for first, last, _ in long) <= _RARE_SHARE * rows else []


def abnormal_periods(explained: list[Explanation], sensors: list[str]) -> list[list[Any]]:
    """`[first_row, last_row, sensor]` for each, the worst first, from out-of-fold explanations.

    A fault in the record widens the limits that would have found it, so the smoothed residuals are
    measured against their medians here, which a fault in under a third of the rows hardly moves.
    """
    residual = torch.cat([explanation.residual for explanation in explained])
    rows = np.arange(len(residual))
    if explained[0].first_row is not None:
        rows = np.concatenate([np.arange(len(e.residual)) + (e.first_row or 0) for e in explained])
    height = np.zeros(len(rows))
    culprit = np.zeros(len(rows), dtype=int)
    for first, which in product(range(0, residual.shape[2], _SENSORS_AT_ONCE), range(residual.shape[1])):
        view = residual[:, which, first : first + _SENSORS_AT_ONCE]
        for signal in (view, signal_of(view, "variance")):
            smooth = path(signal, Terms.of_ewma(_RATE))
            sample = smooth[:: len(smooth) // 3000 + 1]
            middle = sample.nanmedian(0).values
            # The upper quartile of the deviations suffers a heavy tail better than their median.
            deviation = (sample - middle).abs().nanquantile(0.75, 0) / 1.15
            excess = (smooth - middle) / deviation.clamp(min=_LEAST_DEVIATION)
            highest, sensor = (excess.abs() if signal is view else excess).nan_to_num().max(1)
            culprit = np.where(highest.numpy() > height, first + sensor.numpy(), culprit)
            height = np.maximum(height, highest.numpy())

    raised = np.flatnonzero(height > _RAISED)
    groups = np.split(raised, np.flatnonzero(np.diff(rows[raised]) > 1 / _RATE) + 1)
    periods = [(group, group[height[group] > _ABNORMAL]) for group in groups]
    periods = sorted((p for p in periods if len(p[1]) >= 1 / _RATE), key=lambda p: -height[p[0]].sum())
    return [
        [
            int(rows[group[0]]),
            int(rows[group[-1]]),
            sensors[np.bincount(culprit[worst], height[worst]).argmax()],
        ]
        for group, worst in periods
    ]
