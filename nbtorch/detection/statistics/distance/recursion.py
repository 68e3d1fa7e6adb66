"""Runs the `equations` over rows: in compiled loops on the CPU, or else a row at a time in torch."""

import numpy as np
import torch
from torch import Tensor

from nbtorch.detection.statistics.distance.equations import Standard, cut_back, level_step, smoothed_step
from nbtorch.numerics.elementwise import exp, is_missing
from nbtorch.numerics.kernels import kernel, runs_compiled


def smoothed_rows(
    residual: Tensor, standard: Standard, memory: Tensor, smoothing: float
) -> tuple[Tensor, Tensor]:
    """The smoothed residuals [T, m], NaN where `residual` is, and the next memory [m]."""
    if runs_compiled(residual):
        rows, after, _ = run_smoothing(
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
) -> tuple[np.ndarray, np.ndarray, int]:
    """`smoothed_rows` on arrays. It also counts the missing residuals."""
    rows = np.empty(residual.shape)
    memory = before.copy()
    missing = 0
    for t in range(len(residual)):
        for j in range(len(memory)):
            memory[j] = smoothed_step(memory[j], residual[t, j], centre[j], gain[j], smoothing)
            rows[t, j] = np.nan if is_missing(residual[t, j]) else memory[j]
            missing += 1 if is_missing(residual[t, j]) else 0
    return rows, memory, missing


@kernel
def run_levels(
    squares: np.ndarray, before: np.ndarray, usual: float, rate: float, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """`levels` on arrays."""
    values = np.full(len(squares), np.nan)
    memory = before.copy()
    for t in range(len(squares)):
        if not is_missing(squares[t]):
            level = level_step(memory[0], memory[1], squares[t], usual, rate)
            values[t] = exp(level)
            memory[0] = cut_back(level, limit)
            memory[1] += 1
    return values, memory
