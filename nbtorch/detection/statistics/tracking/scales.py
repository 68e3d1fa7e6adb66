"""What a healthy record says of each signal: how fast it wanders, and how far each chart strays."""

import math
from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from nbtorch.detection.statistics.tracking.equations import STANDING_MARGIN, Follower, Scales
from nbtorch.detection.statistics.tracking.recursion import trace
from nbtorch.detection.statistics.tracking.signals import (
    CHANGE,
    LEVEL,
    NOISE,
    SWING,
    WHITE_DEVIATION,
    initial_filters,
    is_two_sided,
    signals_of,
)
from nbtorch.models.base import Explanation
from nbtorch.numerics.quantiles import column_quantiles
from nbtorch.signals.stuck import TRACKING_ALARM

RATES = {
    LEVEL: (1.0, 0.3, 0.1, 0.03, 0.01),
    CHANGE: (1.0, 0.3),
    NOISE: (0.1, 0.03, 0.01),
    SWING: (0.03, 0.01),
}
"""The charts of each signal. A factor of 3 between rates loses little against the best rate for any shift."""

_FEWEST_MEMORIES = 8  # A chart is used only if the record is this many times longer than it remembers.
# Wander is what differs between blocks of the record, beyond what the parts of each block explain.
_BLOCKS = 10
_PARTS = 4
_SHARED_WANDER = 0.5  # Ten blocks can miss a signal's wander, so each gets this share of the plant's median.
_START_VARIANCE = 0.1  # A share of the wander, as the training mean is only about right at the start.
_TAIL = 0.995  # A chart's scale is read at this quantile: far enough out to see a heavy tail.
_OUTLYING = 0.01  # Means and variances leave out this share at each end.
# Of so many sampled rows, ten to forty lie beyond the tail's quantile.
_FEWEST_SAMPLED = 2000
_MOST_SAMPLED = 8000
_SAMPLED_CELLS = 20_000_000  # 80 MB of charts in single precision.
# A shift must matter beside the sensor's own deviation. The least scale of a level chart is a share of that
# deviation, and grows with the plant's wander: a plant that holds still can be watched more closely.
_LEAST_SHARE = 0.01
_SHARE_BY_WANDER = 0.3
_MOST_WANDER = 0.05
# The swing has the heaviest tail. It takes a long record of a plant that holds still to calibrate it.
_SWING_ROWS = 10_000
_SWING_WANDER = 0.003
_SETTING_SHARE = 0.97  # A tag that repeats its reading this often is a set point, a switch or a constant.
_SETTING_PATIENCE = 20  # Its moves are decisions more than faults, so they stand this many times sooner.


class Residuals(NamedTuple):
    """Healthy rows end to end: their residuals [N, V, m], and their readings and errors [N, m]."""

    residual: Tensor
    observed: Tensor
    error: Tensor

    @classmethod
    def of(cls, explained: list[Explanation]) -> Self:
        """The rows of some runs that have a residual."""
        residuals = []
        readings = []
        errors = []
        for run in explained:
            is_scored = ~run.residual.isnan().all(2).all(1)
            residuals.append(run.residual[is_scored])
            readings.append(run.observed[is_scored])
            errors.append((run.observed - run.expected)[is_scored])
        return cls(torch.cat(residuals), torch.cat(readings), torch.cat(errors))


class Learned(NamedTuple):
    """The scales, the first lasting memory, and [m] the physical size of a level of 1 and of the range."""

    scales: Scales
    start: Tensor
    units: Tensor
    ranges: Tensor


class Measured(NamedTuple):
    """What the charts did on healthy signals.

    Attributes:
        chart_scales: [D, m] the deviation of a normal variable with the tail of each chart.
        lowest: [4, m] the lowest baseline.
        highest: [4, m] the highest.
        lasting: [3, 4, m] the memory after the last row.
    """

    chart_scales: Tensor
    lowest: Tensor
    highest: Tensor
    lasting: Tensor


class _Spread(NamedTuple):
    """Each signal's mean, its variance, the part of that which is wander, and the filter's R.

    Shape: [4, m].
    """

    centre: Tensor
    variance: Tensor
    wander: Tensor
    noise: Tensor


def learn_scales(healthy: Residuals, wandering: bool, patience: int) -> Learned:
    """Learn the filters from the signals, and then the scale of each chart from a run of it."""
    observed = healthy.observed
    signals, repeats, _ = signals_of(healthy.residual, observed, initial_filters(observed[0]))
    rows, sensors = observed.shape
    sampled = slice(None, None, rows // _MOST_SAMPLED + 1)

    spread = _spread(signals)
    wander_share = spread.wander / spread.variance
    shared_wander = _SHARED_WANDER * spread.variance * wander_share.median(1, keepdim=True).values
    zeros = torch.zeros_like(spread.centre)
    wander = spread.wander.maximum(shared_wander) if wandering else zeros

    has_swing = rows >= _SWING_ROWS and bool(wander_share[LEVEL].mean() <= _SWING_WANDER)
    charts = _charts(rows, has_change=healthy.residual.shape[1] > 1, has_swing=has_swing)
    units = _units(healthy.error, signals[:, LEVEL], sampled)
    resting = observed.gather(0, repeats.argmax(0, keepdim=True))[0]
    is_setting = (repeats > 0).sum(0) >= _SETTING_SHARE * (observed.isfinite().sum(0) - 1)
    most_repeats = TRACKING_ALARM.repeats_needed(longest_repeats(observed, repeats, resting))
    speed = torch.where(is_setting, _SETTING_PATIENCE, 1).to(signals)
    scales = Scales(
        signal=torch.tensor([signal for signal, _ in charts]),
        rate=signals.new_tensor([rate for _, rate in charts]),
        variance=signals.new_ones(len(charts), sensors),
        centre=spread.centre,
        wander=wander * _BLOCKS / rows,
        noise=spread.noise,
        lowest=zeros,
        highest=zeros,
        tolerance=zeros,
        accepted=zeros,
        creep=math.log(STANDING_MARGIN) / patience * speed,
        least_shift=_resolution(observed) / 2 / units,
        deadband=zeros[0],
        resting=resting,
        most_repeats=most_repeats.masked_fill(is_setting, torch.inf),
    )

    seen = measure(scales, signals, settled_memory(scales))
    least = _least_level_scale(observed[sampled], wander_share[LEVEL]) / units
    variance = _chart_deviations(scales, seen, spread, rows).square()
    variance += torch.where(scales.signal[:, None] == LEVEL, least.square(), 0.0)
    scales = scales._replace(variance=variance, lowest=seen.lowest, highest=seen.highest)

    start = torch.stack(Follower(baseline=zeros, variance=_START_VARIANCE * wander, margin=zeros + 1))
    low, high = column_quantiles(observed[sampled], _OUTLYING, 1 - _OUTLYING)
    return Learned(scales._replace(tolerance=tolerance_of(scales)), start, units, high - low)


def settled_memory(scales: Scales) -> Tensor:
    """The lasting memory [3, 4, m] of filters that have long followed healthy signals."""
    zeros = torch.zeros_like(scales.centre)
    return torch.stack(Follower(zeros, variance=(scales.wander * scales.noise).sqrt(), margin=zeros + 1))


def measure(scales: Scales, signals: Tensor, lasting: Tensor) -> Measured:
    """Run the charts free over healthy `signals`, from the memory `lasting`."""
    wanted = int(np.clip(_SAMPLED_CELLS // scales.variance.numel(), _FEWEST_SAMPLED, _MOST_SAMPLED))
    charts, baselines, lasting = trace(scales, signals, lasting, max(len(signals) // wanted, 1))
    two_sided = is_two_sided(scales.signal)[:, None]
    (tail,) = column_quantiles(torch.where(two_sided, charts.abs(), charts), _TAIL)
    normal = torch.where(two_sided, NormalDist().inv_cdf((1 + _TAIL) / 2), NormalDist().inv_cdf(_TAIL))
    return Measured((tail / normal).double(), baselines.amin(0).double(), baselines.amax(0).double(), lasting)


def tolerance_of(scales: Scales) -> Tensor:
    """The deviation of each signal's keenest chart. Shape: [4, m]."""
    places = scales.signal[:, None].expand_as(scales.variance)
    ones = torch.ones_like(scales.centre)
    return ones.scatter_reduce(0, places, scales.variance.sqrt(), "amin", include_self=False)


def longest_repeats(observed: Tensor, repeats: Tensor, resting: Tensor) -> Tensor:
    """The most repeats of any reading but the `resting` one, and of any at all. Shape: [2, m].

    Equipment that is off rests at one reading for days. That must not excuse a sensor stuck at any other.
    """
    return torch.stack([repeats.masked_fill(observed == resting, 0).amax(0), repeats.amax(0)])


def _charts(rows: int, has_change: bool, has_swing: bool) -> list[tuple[int, float]]:
    """The signal and the rate of each chart that a record of so many rows can calibrate."""
    used = {LEVEL: True, CHANGE: has_change, NOISE: True, SWING: has_swing}
    return [
        (signal, rate)
        for signal, rates in RATES.items()
        for rate in rates
        if used[signal] and (rate == 1 or rate * rows >= _FEWEST_MEMORIES)
    ]


def _chart_deviations(scales: Scales, seen: Measured, spread: _Spread, rows: int) -> Tensor:
    """Each chart's deviation [D, m]: as measured, at least that of white noise, more in a short record."""
    rates = scales.rate[:, None]
    for_white_noise = (rates / (2 - rates) * spread.variance[scales.signal]).sqrt()
    hidden_tail = _FEWEST_MEMORIES / (rows * rates)  # Few independent values hide part of the tail.
    return seen.chart_scales.maximum(for_white_noise) * (1 + hidden_tail)


def _least_level_scale(observed: Tensor, wander_share: Tensor) -> Tensor:
    """The floor under the scale of each sensor's level charts, in physical units. Shape: [m]."""
    plant_wander = min(float(wander_share.median()), _MOST_WANDER)
    deviation = (observed - observed.nanmean(0)).square().nanmean(0).sqrt().nan_to_num()
    return math.hypot(_LEAST_SHARE, _SHARE_BY_WANDER * math.sqrt(plant_wander)) * deviation


def _spread(signals: Tensor) -> _Spread:
    sample = signals[:: len(signals) // _MOST_SAMPLED + 1]
    low, high = column_quantiles(sample, _OUTLYING, 1 - _OUTLYING)
    sample = sample.clamp(low, high)
    centre = sample.nanmean(0).nan_to_num()
    white = signals.new_tensor(WHITE_DEVIATION)[:, None].square()
    variance = (sample - centre).square_().nanmean(0).nan_to_num().maximum(white / 2)

    parts = torch.stack([part.clamp(low, high).nanmean(0) for part in signals.tensor_split(_BLOCKS * _PARTS)])
    by_part = (parts.diff(dim=0).square().nanmean(0) / 2).nan_to_num()
    blocks = parts.unflatten(0, (_BLOCKS, _PARTS)).nanmean(1)
    by_block = (blocks - blocks.nanmean(0)).square().nanmean(0) * _BLOCKS / (_BLOCKS - 1)
    wander = (by_block - by_part / _PARTS).nan_to_num().clamp(min=0)

    # Autocorrelated noise tells less of the baseline than its variance says, and more than its long-run
    # variance says, which holds some of the wander too. R lies halfway between the two.
    long_run = by_part * len(signals) / (_BLOCKS * _PARTS)
    noise = (long_run * variance).sqrt().maximum(variance / 2)
    return _Spread(centre, variance, wander, noise)


def _units(error: Tensor, level: Tensor, sampled: slice) -> Tensor:
    """The physical size of a level of 1. A sensor that never erred keeps its own units. Shape: [m]."""
    (typical_error,) = column_quantiles(error[sampled].abs(), 0.9)
    (typical_level,) = column_quantiles(level[sampled].abs(), 0.9)
    by_rare_errors = error.abs().nan_to_num().amax(0) / level.abs().nan_to_num().amax(0)
    units = torch.where(typical_level > 0, typical_error / typical_level, by_rare_errors)
    return torch.where(units > 0, units, 1.0).nan_to_num(posinf=1.0)


def _resolution(observed: Tensor) -> Tensor:
    """The smallest step that a sensor made, or 0. Shape: [m]."""
    steps = observed.diff(dim=0).abs_()
    return steps.masked_fill_(~(steps > 0), torch.inf).amin(0).nan_to_num(posinf=0.0)
