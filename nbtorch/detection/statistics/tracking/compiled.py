"""The `equations` in a compiled loop. Each inner loop is short, so that the compiler vectorises it."""

from typing import Any, NamedTuple

import numpy as np

from nbtorch.detection.statistics.highest_chart import UNSCORED
from nbtorch.detection.statistics.tracking.equations import (
    BASELINE,
    MARGIN,
    NO_LIMIT,
    VARIANCE,
    Follower,
    Heights,
    Rows,
    Scales,
    after_jump,
    chart_bound,
    chart_level,
    chart_reach,
    chart_scale,
    cut_back,
    filtered,
    floored,
    grown_margin,
    has_calmed,
    highest_level_allowed,
    is_shifted,
    is_standing,
    jump_of,
    known_levels,
    margin_growth,
    moved_chart,
    stuck_level,
    stuck_ratio,
)
from nbtorch.detection.statistics.tracking.signals import LEVEL
from nbtorch.numerics.kernels import formula, kernel


class _Work(NamedTuple):
    """The memory, and what is known of the row in hand. Flags are 0 or 1, which vectorises better.

    Attributes:
        charts: [D, m]
        lasting: [3, 4, m]
        least_scale: [m] of the level's charts.
        present: [m] whether the sensor has a residual.
        allowed: [m] the highest level that its charts may give.
        stuck: [m] the level of its repeats.
        level: [m] its highest level so far.
        standing: [m] whether any of its signals is standing.
        shifted: [m] for the signal in hand, as are `growth` and `is_free`.
        distance: [4, m] of each signal from its baseline.
        height: [4, m] the highest level of its charts.
        depth: [4, m] how far they lie below the baseline.
    """

    charts: np.ndarray
    lasting: np.ndarray
    least_scale: np.ndarray
    present: np.ndarray
    allowed: np.ndarray
    stuck: np.ndarray
    level: np.ndarray
    standing: np.ndarray
    shifted: np.ndarray
    growth: np.ndarray
    is_free: np.ndarray
    distance: np.ndarray
    height: np.ndarray
    depth: np.ndarray


@kernel
def run_charts(scales: Scales, rows: Rows, memory: Any, limit: float, stride: int) -> tuple[Any, Any, Any]:
    """Return the fields of `Charted` and of the next `Memory`, and each `stride`-th row's states."""
    count, signals, sensors = rows.signals.shape
    work = _Work(
        charts=memory[0].copy(),
        lasting=memory[1].copy(),
        least_scale=scales.least_shift / limit,
        present=np.empty(sensors),
        allowed=np.empty(sensors),
        stuck=np.empty(sensors),
        level=np.empty(sensors),
        standing=np.empty(sensors),
        shifted=np.empty(sensors),
        growth=np.empty(sensors),
        is_free=np.empty(sensors),
        distance=np.empty((signals, sensors)),
        height=np.empty((signals, sensors)),
        depth=np.empty((signals, sensors)),
    )
    results = (
        np.empty(count),
        np.empty((count, sensors)),
        np.empty((count, sensors), np.bool_),
        np.empty(count, np.bool_),
    )
    kept_rows = (count + stride - 1) // stride if stride else 0
    kept_charts = np.empty((kept_rows, len(scales.rate), sensors), np.float32)
    kept_baselines = np.empty((kept_rows, signals, sensors), np.float32)
    bound = NO_LIMIT if stride else chart_bound(limit)  # A trace is to show how far the charts stray.

    for t in range(count):
        _begin_row(scales, rows, t, work, limit)
        for chart in range(len(scales.rate)):
            _move_chart(scales, chart, work, bound)
        for signal in range(signals):
            if _weigh_signal(scales, signal, work, limit):
                _let_baselines_jump(scales, signal, work, limit)
            _judge_signal(signal, work, limit)
            _follow_signal(scales, signal, work)
        _end_row(work, t, results)
        if stride and t % stride == 0:
            _keep(work, t // stride, kept_charts, kept_baselines)
    return results, (work.charts, work.lasting), (kept_charts, kept_baselines)


@formula
def _follower(work: _Work, k: int, j: int) -> Follower:
    return Follower(work.lasting[BASELINE, k, j], work.lasting[VARIANCE, k, j], work.lasting[MARGIN, k, j])


@formula
def _begin_row(scales: Scales, rows: Rows, t: int, work: _Work, limit: float) -> None:
    """Look at the readings, and measure each signal's distance from its baseline."""
    signals, sensors = work.distance.shape
    for j in range(sensors):
        work.present[j] = 0.0 if np.isnan(rows.signals[t, LEVEL, j]) else 1.0
        is_resting = rows.observed[t, j] == scales.resting[j]
        ratio = stuck_ratio(
            rows.repeats[t, j], is_resting, scales.most_repeats[0, j], scales.most_repeats[1, j]
        )
        error = rows.observed[t, j] - rows.expected[t, j]
        work.allowed[j] = highest_level_allowed(error, scales.deadband[j], ratio, limit)
        work.stuck[j] = stuck_level(ratio, limit, work.lasting[MARGIN, LEVEL, j])
        work.level[j] = 0.0
        work.standing[j] = 0.0
    for k in range(signals):
        for j in range(sensors):
            distance = rows.signals[t, k, j] - scales.centre[k, j] - work.lasting[BASELINE, k, j]
            work.distance[k, j] = distance if work.present[j] else 0.0
            work.height[k, j] = 0.0
            work.depth[k, j] = 0.0


@formula
def _move_chart(scales: Scales, d: int, work: _Work, bound: float) -> None:
    """Move chart `d` of every sensor on, and note how far it lies from the baseline."""
    k: Any = np.uint64(scales.signal[d])  # An unsigned index needs no check of its sign.
    rate = scales.rate[d]
    reach = chart_reach(rate, bound)
    floor_share = 1.0 if k == LEVEL else 0.0
    for j in range(len(work.present)):
        present = work.present[j]
        scale = chart_scale(scales.variance[d, j], _follower(work, k, j), floor_share * work.least_scale[j])
        moved = moved_chart(work.charts[d, j], work.distance[k, j], present * rate, reach * scale)
        signed = present * moved / scale
        work.height[k, j] = max(work.height[k, j], min(chart_level(signed, k), work.allowed[j]))
        work.depth[k, j] = max(work.depth[k, j], -signed)
        work.charts[d, j] = cut_back(moved, bound, scale)


@formula
def _with_stuck(work: _Work, k: int, j: int) -> float:
    """A signal's level. The repeats of a reading count as part of its level signal."""
    return max(work.height[k, j], work.stuck[j] if k == LEVEL else 0.0)


@formula
def _weigh_signal(scales: Scales, k: int, work: _Work, limit: float) -> bool:
    """Note which baselines have shifted and how each margin will grow. True if a baseline may jump."""
    candidates = 0
    for j in range(len(work.present)):
        baseline = work.lasting[BASELINE, k, j]
        shifted = is_shifted(baseline, scales.lowest[k, j], scales.highest[k, j], scales.tolerance[k, j])
        work.shifted[j] = 1.0 if shifted else 0.0
        work.growth[j] = work.present[j] * margin_growth(_with_stuck(work, k, j), limit, scales.creep[j])
        candidates += 1 if max(work.height[k, j], work.shifted[j] * work.depth[k, j]) > limit else 0
    return candidates > 0


@formula
def _let_baselines_jump(scales: Scales, k: int, work: _Work, limit: float) -> None:
    """Move the baselines that leap, and start their charts afresh."""
    for j in range(len(work.present)):
        shifted = work.shifted[j] > 0
        in_alarm = work.height[k, j] > limit
        calmed = has_calmed(k, shifted, Heights(work.height[k, j], work.depth[k, j]), limit)
        if not (in_alarm or calmed):
            continue
        follower = _follower(work, k, j)
        centred = work.distance[k, j] + follower.baseline
        is_back, is_accepted = known_levels(centred, follower.baseline, scales.accepted[k, j], shifted)
        jump = jump_of(in_alarm, calmed, is_back, is_accepted, follower.margin)
        if not (jump.to_known or jump.to_signal):
            continue
        follower = after_jump(follower, jump, centred, scales.accepted[k, j], scales.noise[k, j])
        for field in range(len(follower)):
            work.lasting[field, k, j] = follower[field]
        if jump.to_signal:
            work.standing[j] = 1.0
        work.height[k, j] = 0.0
        work.distance[k, j] = 0.0
        work.shifted[j] = 0.0
        for d in range(len(scales.signal)):
            if scales.signal[d] == k:
                work.charts[d, j] = 0.0


@formula
def _judge_signal(k: int, work: _Work, limit: float) -> None:
    """Add a signal to each sensor's level, and note where it is standing and where it may be followed."""
    for j in range(len(work.present)):
        level = _with_stuck(work, k, j)
        standing = is_standing(k, level, work.lasting[MARGIN, k, j], work.shifted[j] > 0, limit)
        work.standing[j] = 1.0 if standing else work.standing[j]
        work.level[j] = max(work.level[j], level)
        work.is_free[j] = 0.0 if level > limit else work.present[j]


@formula
def _follow_signal(scales: Scales, k: int, work: _Work) -> None:
    """Move a signal's filters and margins on."""
    for j in range(len(work.present)):
        is_free = work.is_free[j] > 0
        follower = filtered(
            _follower(work, k, j), work.distance[k, j], is_free, scales.wander[k, j], scales.noise[k, j]
        )
        work.lasting[BASELINE, k, j] = floored(follower.baseline, k)
        work.lasting[VARIANCE, k, j] = follower.variance
        work.lasting[MARGIN, k, j] = grown_margin(follower.margin, work.growth[j])


@formula
def _end_row(work: _Work, t: int, results: tuple[np.ndarray, ...]) -> None:
    value, levels, standing, advisory = results
    top = UNSCORED
    is_any_standing = False
    for j in range(len(work.present)):
        levels[t, j] = work.level[j] if work.present[j] else UNSCORED
        standing[t, j] = work.standing[j] * work.present[j] > 0
        top = max(top, levels[t, j])
        is_any_standing |= standing[t, j]
    value[t] = top if top >= 0 else np.nan
    advisory[t] = is_any_standing


@formula
def _keep(work: _Work, row: int, charts: np.ndarray, baselines: np.ndarray) -> None:
    for d in range(len(work.charts)):
        for j in range(len(work.present)):
            charts[row, d, j] = work.charts[d, j] if work.present[j] else np.nan
    for k in range(len(work.distance)):
        for j in range(len(work.present)):
            baselines[row, k, j] = work.lasting[BASELINE, k, j]
