"""Runs the `equations` over rows: in the `compiled` loop on the CPU, or else a row at a time in torch."""

from typing import NamedTuple

import torch
from torch import Tensor

from nbtorch.detection.statistics.highest_chart import UNSCORED, highest
from nbtorch.detection.statistics.tracking import equations
from nbtorch.detection.statistics.tracking.compiled import run_charts
from nbtorch.detection.statistics.tracking.equations import NO_LIMIT, Follower, Heights, Rows, Scales
from nbtorch.detection.statistics.tracking.signals import LEVEL, SIGNALS
from nbtorch.numerics.kernels import as_arrays, as_tensors, runs_compiled


class Memory(NamedTuple):
    """The charts [D, m], and the baselines, their variances and the margins [3, 4, m]."""

    charts: Tensor
    lasting: Tensor


class Charted(NamedTuple):
    """The result for T rows.

    Attributes:
        value: [T] the highest level; NaN if no sensor was scored.
        levels: [T, m] each sensor's highest; -1 if it was not scored.
        standing: [T, m] whether it has a standing shift.
        advisory: [T] whether any has.
    """

    value: Tensor
    levels: Tensor
    standing: Tensor
    advisory: Tensor


def advance(scales: Scales, rows: Rows, memory: Memory, limit: Tensor) -> tuple[Charted, Memory]:
    """Chart the next rows."""
    if runs_compiled(limit):
        charted, after, _ = run_charts(as_arrays(scales), as_arrays(rows), as_arrays(memory), float(limit), 0)
        return Charted(*as_tensors(charted)), Memory(*as_tensors(after))
    all_levels = []
    all_standing = []
    for row in zip(*(part.unbind() for part in rows), strict=True):
        levels, standing, memory = _step(scales, Rows(*row), memory, limit)
        all_levels.append(levels)
        all_standing.append(standing)
    levels = torch.stack(all_levels)
    standing = torch.stack(all_standing)
    return Charted(highest(levels), levels, standing, standing.any(1)), memory


def trace(scales: Scales, signals: Tensor, lasting: Tensor, stride: int) -> tuple[Tensor, Tensor, Tensor]:
    """Every `stride`-th row of the charts [., D, m] and baselines [., 4, m] run free, and the last memory."""
    nothing = signals.new_zeros(len(signals), signals.shape[2])
    rows = Rows(signals, nothing, nothing, nothing)
    memory = Memory(torch.zeros_like(scales.variance), lasting)
    _, after, kept = run_charts(as_arrays(scales), as_arrays(rows), as_arrays(memory), NO_LIMIT, stride)
    charts, baselines = as_tensors(kept)
    return charts, baselines, Memory(*as_tensors(after)).lasting


def _step(scales: Scales, row: Rows, memory: Memory, limit: Tensor) -> tuple[Tensor, Tensor, Memory]:
    """For one row: each sensor's level [m], whether it is standing [m], and the next memory."""
    follower = Follower(*memory.lasting.unbind())
    signal = torch.arange(len(SIGNALS), device=limit.device)[:, None]
    present = ~row.signals[LEVEL].isnan()
    centred = torch.where(present, row.signals - scales.centre, follower.baseline)
    distance = centred - follower.baseline

    charts, heights = _moved_charts(scales, memory, distance, present, limit)
    ratio = equations.stuck_ratio(row.repeats, row.observed == scales.resting, *scales.most_repeats.unbind())
    allowed = equations.highest_level_allowed(row.observed - row.expected, scales.deadband, ratio, limit)
    level = heights.level.minimum(allowed)
    stuck = torch.where(signal == LEVEL, equations.stuck_level(ratio, limit, follower.margin[LEVEL]), 0.0)
    growth = torch.where(present, equations.margin_growth(level.maximum(stuck), limit, scales.creep), 0.0)

    shifted = equations.is_shifted(follower.baseline, scales.lowest, scales.highest, scales.tolerance)
    calmed = equations.has_calmed(signal, shifted, heights, limit)
    is_back, is_accepted = equations.known_levels(centred, follower.baseline, scales.accepted, shifted)
    jump = equations.jump_of(level > limit, calmed, is_back, is_accepted, follower.margin)
    follower = equations.after_jump(follower, jump, centred, scales.accepted, scales.noise)
    jumps = jump.to_known | jump.to_signal
    charts = charts.masked_fill(jumps[scales.signal], 0.0)
    distance = distance.masked_fill(jumps, 0.0)
    level = level.masked_fill(jumps, 0.0).maximum(stuck)

    standing = jump.to_signal | equations.is_standing(signal, level, follower.margin, shifted & ~jumps, limit)
    follower = equations.filtered(follower, distance, present & (level <= limit), scales.wander, scales.noise)
    baseline = equations.floored(follower.baseline, signal)
    lasting = torch.stack([baseline, follower.variance, equations.grown_margin(follower.margin, growth)])
    return torch.where(present, level.amax(0), UNSCORED), standing.any(0) & present, Memory(charts, lasting)


def _moved_charts(
    scales: Scales, memory: Memory, distance: Tensor, present: Tensor, limit: Tensor
) -> tuple[Tensor, Heights]:
    """The charts [D, m] after one row, and the heights [4, m] of each signal's charts."""
    charted = scales.signal[:, None]
    rate = scales.rate[:, None]
    follower = Follower(*memory.lasting[:, scales.signal].unbind())
    least_scale = torch.where(charted == LEVEL, scales.least_shift / limit, 0.0)
    scale = equations.chart_scale(scales.variance, follower, least_scale)
    bound = equations.chart_bound(limit)
    reach = equations.chart_reach(rate, bound) * scale
    moved = equations.moved_chart(
        memory.charts, distance[scales.signal], torch.where(present, rate, 0.0), reach
    )

    signed = torch.where(present, moved / scale, 0.0)
    is_own = (scales.signal == torch.arange(len(SIGNALS), device=limit.device)[:, None])[..., None]
    level = torch.where(is_own, equations.chart_level(signed, charted), 0.0).amax(1)
    depth = torch.where(is_own, -signed, 0.0).amax(1)
    return equations.cut_back(moved, bound, scale), Heights(level, depth)
