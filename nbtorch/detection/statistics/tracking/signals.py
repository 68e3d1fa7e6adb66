"""What is charted of each sensor, from its first residual (temporal) and its last (cross).

    level     the cross residual: a bias or a drift
    change    the temporal residual: a jump
    noise     the square root of the absolute change of the temporal residual from one row to the next
    swing     the distance between a quick and a slow mean of the cross residual: slow random variation

Beside them runs a count of how often in succession the reading has come again.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nbtorch.numerics.elementwise import Values, ewma_step, is_missing, sqrt, within
from nbtorch.numerics.kernels import formula, kernel, runs_compiled
from nbtorch.signals.stuck import no_readings, repeats_after

SIGNALS = LEVEL, CHANGE, NOISE, SWING = 0, 1, 2, 3
WHITE_DEVIATION = (1.0, 1.0, 0.42, 0.22)
"""The standard deviation of each signal, for white Gaussian residuals of deviation 1."""

# The swing is what moves over between 4 and 100 rows.
_RECENT_RATE = 0.25
_SLOW_RATE = 0.01
_FURTHEST = 5.0  # The smoothing takes in no more of a residual, so that a spike leaves no trail.


class Filters(NamedTuple):
    """What is remembered of a sensor from one row to the next: the rows of the memory [5, m]."""

    last_change: Values
    recent_level: Values
    slow_level: Values
    last_reading: Values
    repeats: Values


@formula
def is_two_sided(signal: Values) -> Values:
    """Whether a fall of this signal is a fault too. Less noise, or less swing, is none."""
    return signal <= CHANGE


def initial_filters(like: Tensor) -> Tensor:
    """The memory [5, m] before any reading, for a tensor `like` [m]."""
    zeros = torch.zeros_like(like)
    return torch.stack(Filters(zeros, zeros, zeros, *no_readings(like)))


def signals_of(residual: Tensor, observed: Tensor, memory: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The signals [T, 4, m], the repeats [T, m] and the next memory. A missing residual gives NaN."""
    if runs_compiled(residual):
        results = run_signals(residual.contiguous().numpy(), observed.contiguous().numpy(), memory.numpy())
        signals, repeats, after = map(torch.from_numpy, results)
        return signals, repeats, after
    all_signals = []
    all_repeats = []
    for views, reading in zip(residual.unbind(), observed.unbind(), strict=True):
        change = views[0]
        level = views[-1]
        missing = change.isnan() | level.isnan()
        signals_now, filters = _step(Filters(*memory.unbind()), change, level, reading)
        all_signals.append(torch.stack(signals_now).masked_fill(missing, torch.nan))
        all_repeats.append(filters.repeats.masked_fill(missing, 0.0))
        memory = torch.where(missing, memory, torch.stack(filters))
    return torch.stack(all_signals), torch.stack(all_repeats), memory


@formula
def _step(
    before: Filters, change: Values, level: Values, reading: Values
) -> tuple[tuple[Values, ...], Filters]:
    """The four signals of one row, and the filters after it."""
    recent_level = ewma_step(before.recent_level, within(level, _FURTHEST), _RECENT_RATE)
    slow_level = ewma_step(before.slow_level, recent_level, _SLOW_RATE)
    repeats = repeats_after(before.repeats, before.last_reading, reading)
    noise = sqrt(abs(change - before.last_change))  # A square root makes little of a spike.
    swing = abs(recent_level - slow_level)
    return (level, change, noise, swing), Filters(change, recent_level, slow_level, reading, repeats)


@kernel
def run_signals(residual: np.ndarray, observed: np.ndarray, before: np.ndarray) -> tuple[np.ndarray, ...]:
    """`signals_of` on arrays."""
    count, views, sensors = residual.shape
    signals = np.empty((count, len(SIGNALS), sensors))
    repeats = np.zeros((count, sensors))
    memory = before.copy()
    for t in range(count):
        for j in range(sensors):
            change = residual[t, 0, j]
            level = residual[t, views - 1, j]
            if is_missing(change) or is_missing(level):
                signals[t, :, j] = np.nan
                continue
            filters = Filters(memory[0, j], memory[1, j], memory[2, j], memory[3, j], memory[4, j])
            signals_now, filters = _step(filters, change, level, observed[t, j])
            for k in range(len(SIGNALS)):
                signals[t, k, j] = signals_now[k]
            for k in range(len(filters)):
                memory[k, j] = filters[k]
            repeats[t, j] = filters.repeats
    return signals, repeats, memory
