"""From the residuals r of one row to the statistic.

    smoothed    s += smoothing ((r - centre) gain - s)
    distance    d^2 = s' P s                              P is the healthy precision of s
    level       l += rate (log sqrt(1 + d^2) - l)         the statistic is exp(l)

A mean of logarithms makes little of a spike, so a plant's healthy transients do not set the limit, and what
lasts counts most. The 1 keeps the logarithm finite, and makes nothing of a distance far under 1.

Each function here is one step, on tensors or on numbers alike.
"""

import math
from typing import NamedTuple

from nbtorch.numerics.elementwise import Values, at_least, at_most, ewma_step, is_missing, log, where, within
from nbtorch.numerics.kernels import formula

START_ROWS = 5.0
"""A run begins at the usual level, as if so many rows had shown it. A short run can then be judged too."""

_FURTHEST_SMOOTHED = 8.0  # In deviations. The smoothing takes in no more, so that a spike leaves no trail.
_FURTHEST = 1e6  # Without smoothing, this only keeps the square finite.
_HIGHEST = math.log(30.0)  # One row counts as no more than this multiple of the usual distance.
_CEILING = 1.5  # The level is cut back to this multiple of the limit, so that it falls soon after a fault.


class Standard(NamedTuple):
    """The healthy mean of each residual, and the inverse of its deviation. Shape: [m]."""

    centre: Values
    gain: Values


@formula
def furthest(smoothing: float) -> float:
    """The largest standardised residual that is taken in."""
    return _FURTHEST_SMOOTHED if smoothing < 1 else _FURTHEST


@formula
def smoothed_step(before: Values, residual: Values, centre: Values, gain: Values, smoothing: float) -> Values:
    """A standardised residual, smoothed. A missing one leaves it as it was."""
    standardised = within((residual - centre) * gain, furthest(smoothing))
    return where(is_missing(residual), before, ewma_step(before, standardised, smoothing))


@formula
def log_distance(square: Values) -> Values:
    """What is averaged of a squared distance."""
    return log(1 + at_least(square, 0.0)) / 2


@formula
def level_step(level: Values, rows: Values, square: Values, usual: float, rate: float) -> Values:
    """The level after one more squared distance. Over the first `rows` of a run it is their plain mean."""
    return ewma_step(level, at_most(log_distance(square), usual + _HIGHEST), at_least(1 / (rows + 1), rate))


@formula
def cut_back(level: Values, limit: Values) -> Values:
    """What is kept of a level for the next row."""
    return at_most(level, log(_CEILING * limit))
