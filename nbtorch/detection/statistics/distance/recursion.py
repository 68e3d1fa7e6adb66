"""Runs the `equations` over rows: in compiled loops on the CPU, or else a row at a time in torch."""

import numpy as np
import torch
from torch import Tensor

from nbtorch.detection.statistics.distance.equations import Standard, cut_back, level_step, smoothed_step
from nbtorch.numerics.elementwise import exp, is_missing
from nbtorch.numerics.kernels import formula, kernel, runs_compiled


def smoothed_rows(
    residual: Tensor, standard: Standard, memory: Tensor, smoothing: float
) -> tuple[Tensor, Tensor]:
    """The smoothed residuals [T, m], NaN where `residual` is, and the next memory [m]."""
    if runs_compiled(residual):
        rows, after = run_smoothing(
            residual.numpy(), standard.centre.numpy(), standard.gain.numpy(), memory.numpy(), smoothing
        )
        return torch.from_numpy(rows), torch.from_numpy(after)
    all_rows = []
    for row in residual.unbind():
        memory = smoothed_step(memory, row, standard.centre, standard.gain, smoothing)
        all_rows.append(memory.masked_fill(row.isnan(), torch.nan))
    return torch.stack(all_rows), memory


def levels(
    squares: Tensor, memory: Tensor, usual: float, rate: float, limit: Tensor
) -> tuple[Tensor, Tensor]:
    """The statistic [T] from the squared distances [T], and the next memory: the level, and its rows."""
    if runs_compiled(squares):
        values, after = run_levels(squares.numpy(), memory.numpy(), usual, rate, limit.item())
        return torch.from_numpy(values), torch.from_numpy(after)
    all_values = []
    for square in squares.unbind():
        before, rows = memory.unbind()
        level = level_step(before, rows, square, usual, rate)
        all_values.append(exp(level).masked_fill(square.isnan(), torch.nan))
        memory = torch.where(square.isnan(), memory, torch.stack([cut_back(level, limit), rows + 1]))
    return torch.stack(all_values), memory


@kernel
def run_smoothing(
    residual: np.ndarray, centre: np.ndarray, gain: np.ndarray, before: np.ndarray, smoothing: float
) -> tuple[np.ndarray, np.ndarray]:
    """`smoothed_rows` on arrays."""
    rows = np.empty(residual.shape)
    memory = before.copy()
    for t in range(len(residual)):
        for j in range(len(memory)):
            memory[j] = smoothed_step(memory[j], residual[t, j], centre[j], gain[j], smoothing)
            rows[t, j] = np.nan if is_missing(residual[t, j]) else memory[j]
    return rows, memory


@kernel
def run_levels(
    squares: np.ndarray, before: np.ndarray, usual: float, rate: float, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """`levels` on arrays."""
    values = np.full(len(squares), np.nan)
    memory = before.copy()
    for t in range(len(squares)):
        if not is_missing(squares[t]):
            values[t] = _move_level(memory, squares[t], usual, rate, limit)
    return values, memory


@kernel
def run_complete_rows(  # noqa: PLR0913 (plain arrays are the quickest to pass to a kernel)
    centre: np.ndarray,
    gain: np.ndarray,
    precision: np.ndarray,
    constants: tuple[float, float, float],
    residual: np.ndarray,
    smoothed_before: np.ndarray,
    level_before: np.ndarray,
    limit: float,
) -> tuple[bool, tuple[np.ndarray, ...]]:
    """All steps in one call, as calls are most of a live sample's cost. It gives up at a missing residual.

    Returns whether it met none, and the statistic [T], the terms [T, m] and both memories.
    """
    smoothing, usual, rate = constants
    count, views, sensors = residual.shape
    values = np.empty(count)
    terms = np.zeros((count, sensors))
    smoothed = smoothed_before.copy()
    level = level_before.copy()
    results = (values, terms, smoothed, level)
    for t in range(count):
        missing = 0
        for j in range(sensors):
            missing += 1 if is_missing(residual[t, views - 1, j]) else 0
            smoothed[j] = smoothed_step(smoothed[j], residual[t, views - 1, j], centre[j], gain[j], smoothing)
        if missing:
            return False, results
        square = _fill_terms(terms[t], smoothed, precision)
        values[t] = _move_level(level, square, usual, rate, limit)
    return True, results


@formula
def _fill_terms(terms: np.ndarray, smoothed: np.ndarray, precision: np.ndarray) -> float:
    """Turn `terms` of zero into each sensor's term of the squared distance, and return their sum."""
    for i in range(len(smoothed)):
        weight = smoothed[i]
        row = precision[i]
        for j in range(len(terms)):
            terms[j] += weight * row[j]
    square = 0.0
    for j in range(len(terms)):
        terms[j] *= smoothed[j]
        square += terms[j]
    return square


@formula
def _move_level(memory: np.ndarray, square: float, usual: float, rate: float, limit: float) -> float:
    """Take one more squared distance into `memory`, and return the statistic."""
    level = level_step(memory[0], memory[1], square, usual, rate)
    memory[0] = cut_back(level, limit)
    memory[1] += 1
    return exp(level)
