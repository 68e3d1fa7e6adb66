"""Runs the `equations` over rows: in the `compiled` loop on the CPU, or else a row at a time in torch."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nbtorch.models.two_views import equations
from nbtorch.models.two_views.compiled import run_views
from nbtorch.models.two_views.equations import LAST_ERROR, RATES, RELEASE_SHARE, RESTART_GAP, Regressions
from nbtorch.numerics.elementwise import clip, ewma_step
from nbtorch.numerics.kernels import as_arrays, as_tensors, runs_compiled


class Views(NamedTuple):
    """The result for T rows. The last three are empty unless details were asked for.

    Attributes:
        residual: [T, 2, m] temporal, then cross.
        expected: [T, m] by the cross view, in physical units.
        features: [T, B n]
        errors: [T, C] standardised readings less their predictions.
        spread: [T, C] what the errors were divided by.
    """

    residual: Tensor
    expected: Tensor
    features: Tensor
    errors: Tensor
    spread: Tensor


class _Blocks(NamedTuple):
    """Features and their variances: [n] of the present, or [blocks, n]."""

    values: Tensor
    variances: Tensor


class _Recalled(NamedTuple):
    """The memory at the start of a row. In the first row of a run, or after a long gap, it is empty.

    Attributes:
        is_warm: [n] whether there is a past.
        past: The lags and the smoothed pasts.
        held: The present of the row before.
    """

    is_warm: Tensor
    past: _Blocks
    held: _Blocks
    last_error: Tensor
    smoothed: Tensor
    is_aside: Tensor
    blank_rows: Tensor
    age: Tensor


class _Predicted(NamedTuple):
    """Each regression's prediction [C], the variance that uncertain features add, and those features."""

    values: Tensor
    allowance: Tensor
    features: _Blocks


def initial_memory(regressions: Regressions) -> Tensor:
    """The memory before anything has been read."""
    blocks, width = regressions.cold_variance.shape
    return regressions.offset.new_zeros(2 * blocks - LAST_ERROR, width)


def advance(
    regressions: Regressions, rows: Tensor, memory: Tensor, details: bool = False
) -> tuple[Views, Tensor]:
    """The views of the next `rows` [T, n] of a run, in physical units, and the memory after them.

    On the CPU, the regressions may be given `as_arrays`. To convert them costs more than a row does.
    """
    if runs_compiled(rows):
        arrays = as_arrays(regressions) if isinstance(regressions.offset, Tensor) else regressions
        views, after = run_views(arrays, np.ascontiguousarray(rows.numpy()), memory.numpy(), details)
        return Views(*as_tensors(views)), torch.from_numpy(after)
    steps = []
    for row in rows.unbind():
        step, memory = _step(regressions, row, memory)
        steps.append(step)
    return Views(*map(torch.stack, zip(*steps, strict=True))), memory


def _step(fitted: Regressions, row: Tensor, memory: Tensor) -> tuple[Views, Tensor]:
    width = len(fitted.offset)
    sensors = len(fitted.aside_level)
    x = (row - fitted.offset) / fitted.unit
    missing = x.isnan()
    recalled = _recall(fitted, memory)
    carried_error = torch.where(recalled.is_aside, 0.0, recalled.last_error * fitted.persistence)
    present = _present(fitted, recalled, x, carried_error)

    predicted = _predict(fitted, recalled, present)
    error = x - predicted.values[:width]
    residual = error / equations.spread(fitted.deviation, predicted.allowance)[:width]
    smoothed = equations.smoothed_residual(recalled.smoothed, residual, recalled.age)
    smoothed = torch.where(missing, recalled.smoothed, smoothed)
    height = torch.cat([smoothed[:sensors].abs() / fitted.aside_level, x.new_zeros(width - sensors)])

    is_new = _newly_set_aside(height.masked_fill(missing, 0.0), recalled.is_aside, sensors)
    present = _Blocks(
        torch.where(is_new, clip(predicted.values[:width], fitted.low, fitted.high), present.values),
        torch.where(is_new, fitted.error_variance, present.variances),
    )
    predicted = _predict(fitted, recalled, present)

    last_error = torch.where(missing, carried_error, equations.remembered(error))
    is_aside = is_new | (recalled.is_aside & (height > RELEASE_SHARE))
    blank_rows = torch.where(missing.all(), recalled.blank_rows + 1, 0.0)
    rest = torch.stack([last_error, smoothed, is_aside.to(x), blank_rows, recalled.age + 1])
    return _views(fitted, x, predicted), torch.cat([*predicted.features, rest])


def _recall(fitted: Regressions, memory: Tensor) -> _Recalled:
    """Move the last row's present into the past."""
    blocks = len(fitted.cold_variance)
    values = memory[:blocks]
    variances = memory[blocks : 2 * blocks]
    last_error, smoothed, aside, blank_rows, age = memory[LAST_ERROR:].unbind()
    age = torch.where(blank_rows <= RESTART_GAP, age, 0.0)
    is_warm = age > 0

    rates = memory.new_tensor(RATES)[:, None]
    past_variances = torch.where(is_warm, _moved_on(variances, rates), fitted.cold_variance[1:])
    past = _Blocks(
        _moved_on(values, equations.rate_at_age(rates, age)), equations.without_negligible(past_variances)
    )
    held = _Blocks(
        torch.where(is_warm, values[0], 0.0), torch.where(is_warm, variances[0], fitted.column_variance)
    )
    last_error = torch.where(is_warm, last_error, 0.0)
    smoothed = torch.where(is_warm, smoothed, 0.0)
    return _Recalled(is_warm, past, held, last_error, smoothed, is_warm & (aside > 0), blank_rows, age)


def _moved_on(blocks: Tensor, rates: Tensor) -> Tensor:
    """The blocks of the past, once the present block has joined them."""
    lags = blocks[: -len(RATES) - 1]
    return torch.cat([lags, ewma_step(blocks[-len(RATES) :], blocks[0], rates)])


def _present(fitted: Regressions, recalled: _Recalled, x: Tensor, carried_error: Tensor) -> _Blocks:
    """The readings. One that is missing or set aside is first held, and then estimated from the others."""
    width = len(x)
    held = recalled.held
    unusable = x.isnan() | recalled.is_aside
    readings = torch.where(unusable, held.values, equations.remembered(x))
    held_variances = torch.where(unusable, held.variances + fitted.column_step, 0.0)
    predicted = _predict(fitted, recalled, _Blocks(readings, held_variances))

    estimate = equations.imputed(
        predicted.values[:width] + carried_error, held.values, fitted.low, fitted.high
    )
    own_variance = equations.own_imputation_variance(
        recalled.is_aside, held.variances, fitted.error_step, fitted.error_variance
    )
    variance = (own_variance + predicted.allowance[:width]).minimum(fitted.column_variance)
    return _Blocks(torch.where(unusable, estimate, readings), torch.where(unusable, variance, 0.0))


def _predict(fitted: Regressions, recalled: _Recalled, present: _Blocks) -> _Predicted:
    width = len(fitted.offset)
    sensors = len(fitted.aside_level)
    past = torch.where(recalled.is_warm, recalled.past.values, present.values)
    values = torch.cat([present.values[None], past])
    variances = torch.cat([present.variances[None], recalled.past.variances])

    for_cross = variances + equations.extrapolation_variance(values, fitted.low, fitted.high)
    for_temporal = torch.cat([variances[:, :sensors], for_cross[:, sensors:]], 1)
    picked = torch.cat(
        [for_cross.flatten()[fitted.picks[:width]], for_temporal.flatten()[fitted.picks[width:]]]
    )
    predictions = fitted.intercept + (fitted.weights * values.flatten()[fitted.picks]).sum(1)
    return _Predicted(predictions, (fitted.weights.square() * picked).sum(1), _Blocks(values, variances))


def _newly_set_aside(height: Tensor, is_aside: Tensor, sensors: int) -> Tensor:
    """Flag [n] the one sensor that is furthest over its level, if there is room to set it aside."""
    candidates = height.masked_fill(is_aside, 0.0)
    is_highest = torch.arange(len(height), device=height.device) == candidates.argmax()
    has_room = is_aside.sum() < equations.most_set_aside(sensors)
    return is_highest & (candidates > 1) & has_room


def _views(fitted: Regressions, x: Tensor, predicted: _Predicted) -> Views:
    width = len(x)
    sensors = len(fitted.aside_level)
    errors = torch.cat([x, x[:sensors]]) - predicted.values
    spread = equations.spread(fitted.deviation, predicted.allowance)
    residual = errors / spread
    expected = (fitted.offset + fitted.unit * predicted.values[:width])[:sensors]
    by_view = torch.stack([residual[width:], residual[:sensors]])
    return Views(by_view, expected, predicted.features.values.flatten(), errors, spread)
