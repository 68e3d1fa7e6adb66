"""What a chart computes, what theory says of it, and how a healthy record sets its scale.

All charts are brought to one scale: a level of 4 is as rare as 4 deviations of a normal variable. Theory for
white Gaussian residuals gives the least scale. It is widened for what the record shows (autocorrelation,
heavy tails), for what so short a record may hide, and for drift.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from nbtorch.detection.statistics.control_charts.recursion import Terms, path, signal_of

ANCHOR = 4.0
"""The level at which the charts are matched."""

# For white Gaussian z: each signal's mean, its deviation, and that deviation over the long run.
_WHITE = {"mean": (0.0, 1.0, 1.0), "variance": (0.798, 0.603, 0.62), "swing": (0.798, 0.603, 1.13)}
# The furthest tail that a record is trusted to show, and its normal z.
_SEEN_SHARE = 0.001
_SEEN_LEVEL = 3.09
_DRIFT_BLOCKS = 4
_DRIFT_ALLOWANCE = 2.0
_LONG_RUN_ROWS = 50


@dataclass(frozen=True)
class Design:
    """One recursion: an EWMA of `rate`, or with a `slack` one `side` of a CUSUM with about that memory."""

    signal: str
    rate: float
    slack: float | None = None
    side: float = 1.0

    @property
    def terms(self) -> Terms:
        """The coefficients of its recursion, for a signal of mean zero."""
        if self.slack is None:
            return Terms.of_ewma(self.rate)
        return Terms(keep=1.0, gain=self.side, shift=self.slack * _WHITE[self.signal][2], floor=0.0)

    @property
    def is_two_sided(self) -> bool:
        return self.signal == "mean" and self.slack is None

    def white_spread(self) -> float:
        """The root mean square of the chart on white Gaussian residuals."""
        _, single, long_run = _WHITE[self.signal]
        if self.slack is None:
            return min(single, long_run * math.sqrt(self.rate / (2 - self.rate)))
        return long_run * math.exp(-0.583 * self.slack) / (math.sqrt(2) * self.slack)

    def rare_level(self, z: float, spread: Tensor, centre: Tensor) -> Tensor:
        """The value as rare as the normal quantile `z`, given the chart's `spread` and the signal's mean."""
        if self.slack is not None:  # Siegmund: P(S > h) = exp(-2 k (h + 0.583)).
            rarity = max(-math.log(math.erfc(z / math.sqrt(2)) / 2) - 1.166 * self.slack, 1.0)
            return spread * rarity * math.exp(0.583 * self.slack) / math.sqrt(2)
        return z * spread if self.signal == "mean" else z * spread * (1 + z * spread / (6 * centre))


def mean_of(values: Tensor) -> Tensor:
    """The mean of each column. `nanmean` is several times slower, so it is used only if there are gaps."""
    mean = values.mean(0)
    if (has_gaps := mean.isnan()).any():
        mean[has_gaps] = values[:, has_gaps].nanmean(0)
    return mean


@dataclass(frozen=True)
class HealthySignal:
    """The input of some charts on healthy rows.

    Attributes:
        values: [N, C] the signal less its `centre`.
        centre: [C] its normal value.
        drift: [C] how far its mean may move beyond the record, judged by its moves within it.
        views: How many residuals each sensor has.
    """

    values: Tensor
    centre: Tensor
    drift: Tensor
    views: int

    @classmethod
    def of(cls, z: Tensor, name: str, views: int) -> Self:
        """One of the `SIGNALS` of the standardised residuals `z` [N, C]."""
        signal = signal_of(z, name)
        centre = (
            torch.zeros_like(z[0])
            if name == "mean"
            else mean_of(signal).nan_to_num().clamp(min=_WHITE[name][0])
        )
        values = signal - centre
        means = torch.stack([mean_of(block) for block in values.tensor_split(_DRIFT_BLOCKS)])
        squares = (means - means.nanmean(0)).square().nansum(0)
        drift = _DRIFT_ALLOWANCE * (squares / (means.isfinite().sum(0) - 1).clamp(min=1)).sqrt()
        return cls(values, centre, drift, views)


def gain_and_shift(design: Design, record: HealthySignal, size: Tensor) -> Tensor:
    """The coefficients that put a chart of `size` [C] independent values on the common scale.

    Shape: [2, C].
    """
    gain = design.terms.gain
    shift = design.terms.shift
    if design.slack is not None:
        # A CUSUM's slack is meant for white noise. So the signal is scaled by its long-run deviation, and
        # the slack is widened to let drift pass.
        span = min(_LONG_RUN_ROWS, len(record.values))
        sums = record.values.nan_to_num().unfold(0, span, span).sum(-1)
        factor = (_WHITE[design.signal][2] / (sums.square().mean(0) / span).sqrt()).clamp(max=1)
        gain = gain * factor
        shift = shift + ANCHOR * record.drift * factor
        record = replace(record, values=record.values * factor, drift=torch.zeros_like(record.drift))
    unit = ANCHOR / _anchor(design, record, size)
    return torch.stack([gain * unit, (gain * record.centre + shift) * unit])


def _anchor(design: Design, record: HealthySignal, size: Tensor) -> Tensor:
    """The value of a chart that is to read `ANCHOR`. Shape: [C]."""
    signal = record.values
    centre = record.centre
    views = record.views
    stride = max(1, min(int(0.3 / design.rate), len(signal) // 3000))
    values = path(signal, design.terms, stride)
    spread = mean_of(values.square()).sqrt().nan_to_num().clamp(min=design.white_spread())
    # Of many noisy estimates it is the lowest that raise false alarms, so those below the median of their
    # view are lifted towards it, by up to two standard errors.
    median = spread.view(views, -1).median(1).values.repeat_interleave(len(spread) // views)
    spread = median.clamp(spread, spread * (1 + (2 / size.clamp(min=1)).sqrt()))
    theory = design.rare_level(ANCHOR, spread, centre)

    heights = (values.abs() if design.is_two_sided else values).nan_to_num().T.contiguous().numpy()
    sides = 2 if design.is_two_sided else 1
    rank = len(values) - 1 - int(len(values) * _SEEN_SHARE * sides + 0.5)
    seen = torch.from_numpy(np.partition(heights, rank)[:, rank])
    seen = seen * theory / design.rare_level(_SEEN_LEVEL, spread, centre)

    student = 1 + (ANCHOR**2 + 1) / (4 * size.clamp(min=1))
    return torch.hypot(torch.maximum(theory, seen) * student, ANCHOR * record.drift)
