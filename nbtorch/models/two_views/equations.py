"""The regressions of the two views, as they are run over rows in order.

The features of row t are blocks of n standardised columns:

    x(t),  x(t-1) .. x(t-p),  s_1(t-1) .. s_R(t-1)        s_r += rate_r (x - s_r)

Each regression c reads a few of them, f_k, and each feature comes with a variance U_k:

    residual_c = (x - b_c - sum_k w_ck f_k) / sqrt(deviation_c^2 + sum_k w_ck^2 U_k)

U_k is zero for a sound reading. It is the imputation variance where a reading is missing or set aside, and
the usual distance of the past from the present at the start of a run. It also holds the square of how far
the feature lies outside the training range, as extrapolation is not to be trusted. The temporal view counts
that for the inputs alone, so that it still sees several sensors leave their range together.

A sensor whose own cross residual stays large is *set aside*: it is still judged, but the others read its
expected value in place of its reading, so that it does not upset their residuals.

Each function here is one step, on tensors or on numbers alike.
"""

from typing import NamedTuple

from nbtorch.numerics.elementwise import Values, at_least, at_most, clip, ewma_step, sqrt, where, within
from nbtorch.numerics.kernels import formula

RATES = (0.3, 0.1, 0.03)
"""The rates of the smoothed pasts, which span 3 to 30 rows. A slower one would remember a fault too long."""

RESTART_GAP = 10
"""After this many rows without any reading, the past says nothing of the present."""

RELEASE_SHARE = 0.5
"""A sensor is taken back at this share of the level that set it aside, so that it does not flicker."""

LAST_ERROR, SMOOTHED, ASIDE, BLANK_ROWS, AGE = range(-5, 0)
"""The rows of the memory after the features and their variances. The last two are one number each."""

_FURTHEST = 1000.0  # In standard deviations. The past holds nothing further out, so that it soon recovers.
_NEGLIGIBLE = 1e-6  # A variance that is cut to zero, which lets the loop skip its sums.
_SUSPECT_RATE = 0.3  # Smooths over a few rows, so that noise alone sets no sensor aside.
_SENSORS_FOR_ONE_ASIDE = 4  # When more than a quarter are off, it is the process that has changed.


class Regressions(NamedTuple):
    """What scoring needs, for n columns of which the first m are sensors, in standardised units.

    There are C = n + m regressions: the cross view of every column, then the temporal view of the sensors.

    Attributes:
        offset: [n] the physical value of a standardised 0.
        unit: [n] the physical size of a standardised 1.
        picks: [C, K] the positions of each regression's features.
        weights: [C, K] their weights, with zeros at the end.
        counts: [C] how many come before those zeros.
        intercept: [C]
        deviation: [C] the healthy size of the error.
        low: [n] the bottom of the training range.
        high: [n] its top.
        persistence: [n] the share of a column's cross error that is left a row later.
        error_step: [n] the variance of that error's change in one row.
        error_variance: [n] its long-run variance.
        column_step: [n] the variance of the column's own change in one row.
        column_variance: [n] its long-run variance.
        cold_variance: [B, n] of each feature at the start of a run.
        aside_level: [m] the smoothed cross residual at which a sensor is set aside.
    """

    offset: Values
    unit: Values
    picks: Values
    weights: Values
    counts: Values
    intercept: Values
    deviation: Values
    low: Values
    high: Values
    persistence: Values
    error_step: Values
    error_variance: Values
    column_step: Values
    column_variance: Values
    cold_variance: Values
    aside_level: Values


@formula
def remembered(value: Values) -> Values:
    """A reading or an error as the memory keeps it."""
    return within(value, _FURTHEST)


@formula
def rate_at_age(rate: Values, age: Values) -> Values:
    """The rate of a smoothed past after `age` rows. In a young run, that past is the mean so far."""
    return at_least(1 / at_least(age, 1.0), rate)


@formula
def without_negligible(variance: Values) -> Values:
    """A variance, or 0 once it has all but faded."""
    return where(variance > _NEGLIGIBLE, variance, 0.0)


@formula
def extrapolation_variance(value: Values, low: Values, high: Values) -> Values:
    """The square of the distance by which a feature lies outside the training range."""
    beyond = at_least(at_least(low - value, value - high), 0.0)
    return beyond * beyond


@formula
def own_imputation_variance(is_aside: Values, held: Values, step: Values, long_run: Values) -> Values:
    """The variance of an estimated reading, given exact features. It grows from `held` with each row."""
    return where(is_aside, long_run, at_most(held + step, long_run))


@formula
def imputed(estimate: Values, held: Values, low: Values, high: Values) -> Values:
    """An estimate that goes no further outside the training range than the last reading did."""
    return clip(estimate, at_most(low, held), at_least(high, held))


@formula
def spread(deviation: Values, allowance: Values) -> Values:
    """What an error is divided by. The `allowance` is the variance that uncertain features add."""
    return sqrt(deviation**2 + allowance)


@formula
def smoothed_residual(smoothed: Values, residual: Values, age: Values) -> Values:
    """The mean of a column's latest cross residuals, by which it is set aside."""
    return ewma_step(smoothed, remembered(residual), rate_at_age(_SUSPECT_RATE, age + 1))


@formula
def most_set_aside(sensors: int) -> int:
    """How many of so many sensors may be set aside at a time."""
    return max(sensors // _SENSORS_FOR_ONE_ASIDE, 1)
