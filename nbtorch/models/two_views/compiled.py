"""The `equations` of the two views in a compiled loop."""

from typing import NamedTuple

import numpy as np

from nbtorch.models.two_views.equations import (
    AGE,
    ASIDE,
    BLANK_ROWS,
    LAST_ERROR,
    RATES,
    RELEASE_SHARE,
    RESTART_GAP,
    SMOOTHED,
    Regressions,
    extrapolation_variance,
    imputed,
    most_set_aside,
    own_imputation_variance,
    rate_at_age,
    remembered,
    smoothed_residual,
    spread,
    without_negligible,
)
from nbtorch.numerics.elementwise import clip, ewma_step
from nbtorch.numerics.kernels import formula, kernel

_CROSS, _TEMPORAL = range(2)


class _Work(NamedTuple):
    """The memory by its parts, and what is known of the row in hand.

    Attributes:
        values: [B, n] the features; `flat_values` is the same memory in one line.
        variances: [B, n] their variances.
        by_view: [2, B, n] the variances that each view counts; `flat_by_view` is the same, [2, B n].
        positions: [C, K] the picks, unsigned so that they need no check of their sign.
        x: [n] the standardised readings.
        unusable: [n] whether a reading is missing or set aside.
        own_variance: [n] of its estimate, if the features were exact.
        predicted: [C]
        allowance: [C] the variance that uncertain features add.
    """

    values: np.ndarray
    flat_values: np.ndarray
    variances: np.ndarray
    by_view: np.ndarray
    flat_by_view: np.ndarray
    last_error: np.ndarray
    smoothed: np.ndarray
    aside: np.ndarray
    positions: np.ndarray
    x: np.ndarray
    unusable: np.ndarray
    own_variance: np.ndarray
    predicted: np.ndarray
    allowance: np.ndarray


@kernel
def run_views(
    fitted: Regressions, rows: np.ndarray, before: np.ndarray, details: bool
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The fields of `Views`, and the memory after the rows."""
    blocks, width = fitted.cold_variance.shape
    count = len(rows)
    sensors = len(fitted.aside_level)
    regressions = len(fitted.counts)
    memory = before.copy()
    by_view = np.zeros((2, blocks, width))
    work = _Work(
        values=memory[:blocks],
        flat_values=memory[:blocks].ravel(),
        variances=memory[blocks : 2 * blocks],
        by_view=by_view,
        flat_by_view=by_view.reshape(2, -1),
        last_error=memory[LAST_ERROR],
        smoothed=memory[SMOOTHED],
        aside=memory[ASIDE],
        positions=fitted.picks.astype(np.uint32),
        x=np.empty(width),
        unusable=np.empty(width, np.bool_),
        own_variance=np.empty(width),
        predicted=np.empty(regressions),
        allowance=np.empty(regressions),
    )
    residual = np.empty((count, 2, sensors))
    expected = np.empty((count, sensors))
    detailed = count if details else 0
    features = np.empty((detailed, blocks * width))
    errors = np.empty((detailed, regressions))
    spreads = np.empty((detailed, regressions))

    blank_rows = memory[BLANK_ROWS, 0]
    age = memory[AGE, 0]
    for t in range(count):
        if blank_rows > RESTART_GAP or age == 0:
            age = 0.0
            _forget(fitted, work)
        else:
            _move_into_past(work, age)
        missing, set_aside = _take_readings(fitted, work, rows, t)
        if missing + set_aside > 0:
            _predict(fitted, work, age, True)
            _impute(fitted, work)
        _predict(fitted, work, age, False)
        suspect = _most_suspect(fitted, work, age)
        if suspect >= 0 and set_aside < most_set_aside(sensors):
            _set_aside(fitted, work, suspect)
            _predict(fitted, work, age, False)
        _write_views(fitted, work, t, residual, expected)
        if details:
            _write_details(fitted, work, t, (features, errors, spreads))
        blank_rows = blank_rows + 1 if missing == width else 0.0
        age += 1
    memory[BLANK_ROWS] = blank_rows
    memory[AGE] = age
    return (residual, expected, features, errors, spreads), memory


@formula
def _forget(fitted: Regressions, work: _Work) -> None:
    """Start as at the beginning of a run."""
    blocks, width = work.values.shape
    for j in range(width):
        work.values[0, j] = 0.0
        work.variances[0, j] = fitted.column_variance[j]
        work.last_error[j] = 0.0
        work.smoothed[j] = 0.0
        work.aside[j] = 0.0
        for block in range(1, blocks):
            work.variances[block, j] = without_negligible(fitted.cold_variance[block, j])


@formula
def _move_into_past(work: _Work, age: float) -> None:
    """Let the last row's present join the smoothed pasts and the lags."""
    values = work.values
    variances = work.variances
    blocks, width = values.shape
    first_smoothed = blocks - len(RATES)
    for block in range(first_smoothed, blocks):
        rate = RATES[block - first_smoothed]
        rate_of_values = rate_at_age(rate, age)
        for j in range(width):
            values[block, j] = ewma_step(values[block, j], values[0, j], rate_of_values)
            variances[block, j] = without_negligible(ewma_step(variances[block, j], variances[0, j], rate))
    for block in range(first_smoothed - 1, 0, -1):
        for j in range(width):
            values[block, j] = values[block - 1, j]
            variances[block, j] = without_negligible(variances[block - 1, j])


@formula
def _take_readings(fitted: Regressions, work: _Work, rows: np.ndarray, t: int) -> tuple[int, int]:
    """Make row `t` the present, holding what is unusable. Returns how many are missing, and set aside."""
    missing = 0
    set_aside = 0
    for j in range(len(work.x)):
        work.x[j] = (rows[t, j] - fitted.offset[j]) / fitted.unit[j]
        is_missing = np.isnan(work.x[j])
        is_aside = work.aside[j] > 0
        work.unusable[j] = is_missing or is_aside
        missing += 1 if is_missing else 0
        set_aside += 1 if is_aside else 0
        if work.unusable[j]:
            held = work.variances[0, j]
            work.own_variance[j] = own_imputation_variance(
                is_aside, held, fitted.error_step[j], fitted.error_variance[j]
            )
            work.variances[0, j] = held + fitted.column_step[j]
            work.last_error[j] *= 0.0 if is_aside else fitted.persistence[j]
        else:
            work.values[0, j] = remembered(work.x[j])
            work.variances[0, j] = 0.0
    return missing, set_aside


@formula
def _predict(fitted: Regressions, work: _Work, age: float, only_unusable: bool) -> None:
    """Fill `predicted` and `allowance`: of all regressions, or of the unusable columns' cross views."""
    blocks, width = work.values.shape
    if age == 0:  # Without a past, the present stands in for it.
        for block in range(1, blocks):
            for j in range(width):
                work.values[block, j] = work.values[0, j]
    is_any_uncertain = _find_variances_by_view(fitted, work)
    for c in range(width if only_unusable else len(fitted.counts)):
        if only_unusable and not work.unusable[c]:
            continue
        prediction = fitted.intercept[c]
        for k in range(fitted.counts[c]):
            prediction += fitted.weights[c, k] * work.flat_values[work.positions[c, k]]
        work.predicted[c] = prediction
        work.allowance[c] = _allowance(fitted, work, c) if is_any_uncertain else 0.0


@formula
def _find_variances_by_view(fitted: Regressions, work: _Work) -> bool:
    """Fill `by_view`. True if any feature has a variance."""
    blocks, width = work.values.shape
    sensors = len(fitted.aside_level)
    uncertain = 0
    for block in range(blocks):
        for j in range(width):
            variance = work.variances[block, j]
            widened = variance + extrapolation_variance(work.values[block, j], fitted.low[j], fitted.high[j])
            work.by_view[_CROSS, block, j] = widened
            work.by_view[_TEMPORAL, block, j] = variance if j < sensors else widened
            uncertain += 1 if widened > 0 else 0
    return uncertain > 0


@formula
def _allowance(fitted: Regressions, work: _Work, c: int) -> float:
    view = np.uint64(_CROSS if c < len(work.x) else _TEMPORAL)
    total = 0.0
    for k in range(fitted.counts[c]):
        total += fitted.weights[c, k] ** 2 * work.flat_by_view[view, work.positions[c, k]]
    return total


@formula
def _impute(fitted: Regressions, work: _Work) -> None:
    """Put an estimate in the place of each held reading."""
    for j in range(len(work.x)):
        if work.unusable[j]:
            estimate = work.predicted[j] + work.last_error[j]
            work.values[0, j] = imputed(estimate, work.values[0, j], fitted.low[j], fitted.high[j])
            work.variances[0, j] = min(work.own_variance[j] + work.allowance[j], fitted.column_variance[j])


@formula
def _most_suspect(fitted: Regressions, work: _Work, age: float) -> int:
    """Note each column's error, and take back the sensors that agree again.

    Returns the usable sensor that is furthest over the level that sets it aside, or -1.
    """
    suspect = -1
    highest = 1.0
    for j in range(len(work.x)):
        if not np.isnan(work.x[j]):
            error = work.x[j] - work.predicted[j]
            residual = error / spread(fitted.deviation[j], work.allowance[j])
            work.smoothed[j] = smoothed_residual(work.smoothed[j], residual, age)
            work.last_error[j] = remembered(error)
        height = abs(work.smoothed[j]) / fitted.aside_level[j] if j < len(fitted.aside_level) else 0.0
        if height > highest and not work.unusable[j]:
            suspect = j
            highest = height
        if height <= RELEASE_SHARE:
            work.aside[j] = 0.0
    return suspect


@formula
def _set_aside(fitted: Regressions, work: _Work, j: int) -> None:
    work.values[0, j] = clip(work.predicted[j], fitted.low[j], fitted.high[j])
    work.variances[0, j] = fitted.error_variance[j]
    work.aside[j] = 1.0


@formula
def _write_views(
    fitted: Regressions, work: _Work, t: int, residual: np.ndarray, expected: np.ndarray
) -> None:
    width = len(work.x)
    for j in range(len(fitted.aside_level)):
        c = width + j
        residual[t, 0, j] = (work.x[j] - work.predicted[c]) / spread(fitted.deviation[c], work.allowance[c])
        residual[t, 1, j] = (work.x[j] - work.predicted[j]) / spread(fitted.deviation[j], work.allowance[j])
        expected[t, j] = fitted.offset[j] + fitted.unit[j] * work.predicted[j]


@formula
def _write_details(fitted: Regressions, work: _Work, t: int, details: tuple[np.ndarray, ...]) -> None:
    features, errors, spreads = details
    for k in range(len(work.flat_values)):
        features[t, k] = work.flat_values[k]
    for c in range(len(fitted.counts)):
        errors[t, c] = work.x[c % len(work.x)] - work.predicted[c]
        spreads[t, c] = spread(fitted.deviation[c], work.allowance[c])
