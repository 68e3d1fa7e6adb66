"""EWMA charts of each signal's distance from a baseline that may wander.

The baseline b of a signal y is a random walk, followed by a Kalman filter with the variance P:

    chart    s += rate (y - b - s)
    level    |s| / (margin sqrt(chart variance + P))
    filter   P += q;  unless in alarm:  b += P / (P + R) (y - b),  P *= R / (P + R)

In alarm the baseline stands still while P grows. So a shift is a fault for as long as healthy wander could
not have produced it, and then the baseline takes it up. The *margin* grows while a level is near or over
the limit, and shrinks slowly afterwards, which ends an alarm that wander never would explain.

A signal that returns to its training level, or to one that was accepted, takes its baseline along at once.
Whatever is silenced otherwise is *standing*, and is reported as an advisory.

Each function here is one step, on tensors or on numbers alike.
"""

import math
from typing import NamedTuple

from nbtorch.detection.statistics.tracking.signals import LEVEL, NOISE, is_two_sided
from nbtorch.numerics.elementwise import Values, at_least, at_most, clip, ewma_step, sqrt, where, within
from nbtorch.numerics.kernels import formula

STANDING_MARGIN = 3.0
"""A shift that is still in alarm at this margin becomes the new baseline, however large it is."""

NO_LIMIT = 1e12
"""A limit that nothing reaches, under which the charts run free. Infinity would give NaN."""

BASELINE, VARIANCE, MARGIN = range(3)
"""The rows of the lasting memory, which are the fields of `Follower`."""

_WIDEST_MARGIN = 3.3  # A little wider, so that a quiet spell does not bring a standing alarm back.
_NEAR = 0.7  # The share of the limit from which the margin grows, to meet a restless signal early.
_RETURN_SPEED = 0.1  # The margin falls this much slower than it grows, so what recurs stays quiet.
_CEILING = 1.3  # A chart is cut back to this multiple of the limit, so that it falls back soon after a fault.
_QUICKEST_ALARM = 10  # A slow chart needs about this many rows, however wild, to reach the limit.
_FREE_BOUND = 40.0  # Without a limit, charts are cut as under this one, or the trail of garbage would set it.
_SHIFTED = 4.0  # Deviations beyond the healthy range of a baseline, which stops and spikes do not move.
_LARGEST_STEP = 3.0  # In deviations of the filter. A spike moves the baseline no more than that would.
_MOST_STUCK = 2.5  # The level of a stuck sensor, over the limit: under the standing margin, so it ends too.
_RAISED_MARGIN = 1.25  # Under a lesser margin, what is silenced is too near the limit to report.
_ARRIVED = 0.25  # A signal has gone to a known level once it is within this share of the way there.
_STEADY_GAIN = 0.02  # A shift that had held still for 50 rows and is gone was repaired: its margin goes too.


class Scales(NamedTuple):
    """What was learned, for D charts and 4 signals of each of m sensors. A checkpoint stores these names.

    Attributes:
        signal: [D] the signal of each chart.
        rate: [D] its rate.
        variance: [D, m] its healthy variance.
        centre: [4, m] each signal's healthy mean.
        wander: [4, m] q, the variance that its baseline gains in a row.
        noise: [4, m] R, the variance of the signal about its baseline.
        lowest: [4, m] the lowest healthy baseline.
        highest: [4, m] the highest.
        tolerance: [4, m] the deviation of its slowest chart.
        accepted: [4, m] a level that an operator has accepted, or 0.
        creep: [m] the share by which a margin grows in a row.
        least_shift: [m] the level signal raises no alarm within this of its baseline.
        deadband: [m] in physical units. No signal raises one while the error is smaller.
        resting: [m] the reading at which a sensor most often stays.
        most_repeats: [2, m] how often a reading may come again: any other, and the resting one.
    """

    signal: Values
    rate: Values
    variance: Values
    centre: Values
    wander: Values
    noise: Values
    lowest: Values
    highest: Values
    tolerance: Values
    accepted: Values
    creep: Values
    least_shift: Values
    deadband: Values
    resting: Values
    most_repeats: Values


class Rows(NamedTuple):
    """What is charted of T rows: their signals [T, 4, m], and their repeats, readings and expected values."""

    signals: Values
    repeats: Values
    observed: Values
    expected: Values


class Follower(NamedTuple):
    """The Kalman filter of one signal, and the factor by which its limit is raised."""

    baseline: Values
    variance: Values
    margin: Values


class Heights(NamedTuple):
    """How far the charts of one signal lie above and below its baseline, in their own deviations."""

    level: Values
    depth: Values


class Jump(NamedTuple):
    """Whether a baseline leaps in this row, and why.

    Attributes:
        to_known: The signal has come back to its training level, or has gone to the accepted one.
        to_accepted: It is the latter.
        to_signal: The alarm has outlasted its patience, and the baseline goes to where the signal is.
    """

    to_known: Values
    to_accepted: Values
    to_signal: Values


@formula
def chart_bound(limit: Values) -> Values:
    """The level at which charts and their inputs are cut."""
    return where(limit < NO_LIMIT, limit, _FREE_BOUND)


@formula
def chart_reach(rate: Values, bound: Values) -> Values:
    """The largest distance that a chart takes in, in its own deviations. A chart of one row has none."""
    return bound * where(rate < 1, 1 + 1 / (_QUICKEST_ALARM * rate), NO_LIMIT)


@formula
def chart_scale(chart_variance: Values, follower: Follower, least_scale: Values) -> Values:
    """What a chart is divided by to give its level."""
    return at_least(sqrt(chart_variance + follower.variance), least_scale) * follower.margin


@formula
def moved_chart(chart: Values, distance: Values, rate: Values, reach: Values) -> Values:
    """A chart after one more distance from the baseline."""
    return ewma_step(chart, within(distance, reach), rate)


@formula
def cut_back(chart: Values, bound: Values, scale: Values) -> Values:
    """What is kept of a chart for the next row."""
    return within(chart, _CEILING * bound * scale)


@formula
def chart_level(signed: Values, signal: Values) -> Values:
    """The level of a chart that lies `signed` deviations from its baseline."""
    return where(is_two_sided(signal), abs(signed), at_least(signed, 0.0))


@formula
def stuck_ratio(repeats: Values, is_resting: Values, most: Values, most_at_rest: Values) -> Values:
    """The repeats of a reading, over the number that makes it stuck."""
    return repeats / where(is_resting, most_at_rest, most)


@formula
def stuck_level(ratio: Values, limit: Values, margin: Values) -> Values:
    """The level that a repeating reading gives. It has no say in the setting of a limit."""
    return where(limit < NO_LIMIT, at_most(ratio, _MOST_STUCK) * limit / margin, 0.0)


@formula
def highest_level_allowed(error: Values, deadband: Values, ratio: Values, limit: Values) -> Values:
    """The charts are silent within the deadband, and for a stuck sensor, which has its own signal."""
    is_muted = (abs(error) < deadband) | (ratio > _MOST_STUCK)
    return where(is_muted, _NEAR * limit, math.inf)


@formula
def is_shifted(baseline: Values, lowest: Values, highest: Values, tolerance: Values) -> Values:
    """Whether a baseline has clearly left the range that it had in training."""
    slack = _SHIFTED * tolerance
    return (baseline < lowest - slack) | (baseline > highest + slack)


@formula
def has_calmed(signal: Values, shifted: Values, heights: Heights, limit: Values) -> Values:
    """Whether noise or swing has fallen far below a baseline that had risen."""
    return ~is_two_sided(signal) & shifted & (heights.depth > limit)


@formula
def has_arrived(value: Values, target: Values, origin: Values) -> Values:
    """Whether a value has come most of the way from `origin` to `target`."""
    return abs(value - target) < _ARRIVED * abs(origin - target)


@formula
def known_levels(
    centred: Values, baseline: Values, accepted: Values, shifted: Values
) -> tuple[Values, Values]:
    """Whether a signal has gone back to its training level, and whether it has gone to the accepted one."""
    has_accepted = accepted != 0
    is_back = (shifted | has_accepted) & has_arrived(centred, 0.0, baseline)
    return is_back, has_accepted & has_arrived(centred, accepted, baseline)


@formula
def jump_of(in_alarm: Values, calmed: Values, is_back: Values, is_accepted: Values, margin: Values) -> Jump:
    """Where a baseline leaps to, if anywhere."""
    to_known = calmed | (in_alarm & (is_back | is_accepted))
    to_accepted = in_alarm & is_accepted & ~calmed
    to_signal = in_alarm & ~to_known & (margin >= STANDING_MARGIN)
    return Jump(to_known, to_accepted, to_signal)


@formula
def after_jump(follower: Follower, jump: Jump, centred: Values, accepted: Values, noise: Values) -> Follower:
    """The filter at its new baseline."""
    known = where(jump.to_accepted, accepted, 0.0)
    baseline = where(jump.to_known, known, where(jump.to_signal, centred, follower.baseline))
    is_repaired = jump.to_known & (follower.variance < _STEADY_GAIN * noise)
    variance = where(jump.to_signal, noise, follower.variance)
    return Follower(baseline, variance, where(is_repaired, 1.0, follower.margin))


@formula
def is_standing(signal: Values, level: Values, margin: Values, shifted: Values, limit: Values) -> Values:
    """Whether only its margin, or a baseline that has followed it, keeps a signal from alarming."""
    is_silenced = (level <= limit) & (margin > _RAISED_MARGIN) & (level * margin > limit)
    return is_silenced | (shifted & ((signal == LEVEL) | (signal == NOISE)))


@formula
def margin_growth(level: Values, limit: Values, creep: Values) -> Values:
    """The share by which a margin grows in this row; negative if it shrinks."""
    return where(level > _NEAR * limit, creep, -_RETURN_SPEED * creep)


@formula
def grown_margin(margin: Values, growth: Values) -> Values:
    """The margin of the next row."""
    return clip(margin * (1 + growth), 1.0, _WIDEST_MARGIN)


@formula
def filtered(
    follower: Follower, distance: Values, is_free: Values, wander: Values, noise: Values
) -> Follower:
    """One step of the Kalman filter. Unless it `is_free`, only its variance grows."""
    variance = follower.variance + wander
    gain = where(is_free, variance / (variance + noise), 0.0)
    largest = _LARGEST_STEP * sqrt(variance + noise) * follower.margin
    baseline = follower.baseline + gain * within(distance, largest)
    return Follower(baseline, variance * (1 - gain), follower.margin)


@formula
def floored(baseline: Values, signal: Values) -> Values:
    """The baselines of noise and swing do not follow a quiet spell below their training level."""
    return where(is_two_sided(signal), baseline, at_least(baseline, 0.0))
