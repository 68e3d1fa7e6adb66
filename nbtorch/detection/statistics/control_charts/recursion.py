"""The one recursion behind every chart with a fixed baseline, for D charts on C standardised residuals z.

    s = max(keep * s + gain * signal - shift, floor)        level = max(s, mirror * s)

With u a light smoothing of z, the signal is z (mean), |z - u| (variance) or |u| (swing). Once its level is
read, s is cut back to a ceiling a little above the limit, so that it falls back soon after a fault.
A missing residual leaves its charts as they are.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nbtorch.detection.statistics.highest_chart import UNSCORED
from nbtorch.numerics.elementwise import Values, at_least, ewma_step, is_missing, within
from nbtorch.numerics.kernels import as_arrays, formula, kernel, runs_compiled
from nbtorch.signals.stuck import repeats_after

SIGNALS = ("mean", "variance", "swing")
SIGNAL, KEEP, FLOOR, MIRROR, CEILING = range(5)
"""The rows of `Coefficients.by_chart`."""

_SWING_RATE = 0.25  # The smoothing spans about four rows.
# With these gains, the signals of white noise have the deviation of its absolute value.
_SWING_GAIN = math.sqrt((2 - _SWING_RATE) / _SWING_RATE)
_JITTER_GAIN = math.sqrt(1 - _SWING_RATE / 2) / (1 - _SWING_RATE)
_LARGEST_SWING = 30.0  # The smoothing takes in no more of a residual, so that a spike leaves a short trail.


class Coefficients(NamedTuple):
    """Everything but the memory.

    Attributes:
        standard: [2, C] the mean of each residual, and one over its deviation.
        by_chart: [5, D] the position in `SIGNALS`, `keep`, `floor`, `mirror`, and the ceiling over the limit.
        by_residual: [2, D, C] `gain` and `shift`.
    """

    standard: Values
    by_chart: Values
    by_residual: Values


class Terms(NamedTuple):
    """The coefficients of one chart."""

    keep: Values
    gain: Values
    shift: Values = 0.0
    floor: Values = -math.inf

    @classmethod
    def of_ewma(cls, rate: float) -> "Terms":
        """The coefficients that make the chart an exponentially weighted mean."""
        return cls(1 - rate, rate)


@formula
def _moved(chart: Values, signal: Values, terms: Terms) -> Values:
    return at_least(terms.keep * chart + terms.gain * signal - terms.shift, terms.floor)


@formula
def _smoothed(swing: Values, z: Values) -> Values:
    return ewma_step(swing, within(z, _LARGEST_SWING), _SWING_RATE)


@formula
def _signals(z: Values, swing: Values) -> tuple[Values, Values, Values]:
    """The signals that the charts follow, in the order of `SIGNALS`."""
    return z, _JITTER_GAIN * abs(z - swing), _SWING_GAIN * abs(swing)


def advance(residual: Tensor, memory: Tensor, limit: Tensor, terms: Coefficients) -> tuple[Tensor, Tensor]:
    """Each sensor's highest level [T, m] for `residual` [T, V, m], and the next `memory` [D + 1, C]."""
    if runs_compiled(residual):
        rows = residual.detach().contiguous().numpy()
        levels, after = _advance(rows, memory.numpy(), as_arrays(terms), float(limit))
        return torch.from_numpy(levels), torch.from_numpy(after)
    mean, precision = terms.standard.unbind()
    gain, shift = terms.by_residual.unbind()
    charted, keep, floor, mirror, ceiling = terms.by_chart[:, :, None].unbind()
    all_levels = []
    for row in residual.unbind():
        z = (row.flatten() - mean) * precision
        swing = _smoothed(memory[-1], z)
        signals = torch.stack(_signals(z, swing))[charted[:, 0].long()]
        charts = _moved(memory[:-1], signals, Terms(keep, gain, shift, floor))
        level = torch.where(z.isnan(), UNSCORED, charts.maximum(mirror * charts))
        all_levels.append(level.reshape(-1, row.shape[-1]).amax(0))
        memory = torch.where(z.isnan(), memory, torch.cat([within(charts, ceiling * limit), swing[None]]))
    return torch.stack(all_levels), memory


def count_repeats(observed: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
    """How often in succession each reading [T, m] has come again, and the next `memory` [2, m]."""
    if runs_compiled(observed):
        counts, after = _count_repeats(observed.contiguous().numpy(), memory.numpy())
        return torch.from_numpy(counts), torch.from_numpy(after)
    all_repeats = []
    for row in observed.unbind():
        last_reading, repeats = memory.unbind()
        repeats = repeats_after(repeats, last_reading, row)
        memory = torch.where(row.isnan(), memory, torch.stack([row, repeats]))
        all_repeats.append(repeats)
    return torch.stack(all_repeats), memory


def signal_of(z: Tensor, name: str) -> Tensor:
    """One of the `SIGNALS` for a whole record `z` [N, C]."""
    if name == "mean":
        return z
    swing = path(within(z, _LARGEST_SWING), Terms.of_ewma(_SWING_RATE))
    return _signals(z, swing)[SIGNALS.index(name)]


def path(signal: Tensor, terms: Terms, stride: int = 1) -> Tensor:
    """Every `stride`-th value of one chart on `signal` [N, C], without a ceiling."""
    return torch.from_numpy(_path(signal.contiguous().numpy(), Terms(*map(float, terms)), stride))


@kernel
def _advance(
    residual: np.ndarray, before: np.ndarray, terms: Coefficients, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    count, views, sensors = residual.shape
    rows = residual.reshape(count, -1)
    memory = before.copy()
    levels = np.full((count, sensors), UNSCORED)
    signals = np.empty((len(SIGNALS), views * sensors))
    highest = np.empty(views * sensors)
    for t in range(count):
        for c in range(len(highest)):
            z = (rows[t, c] - terms.standard[0, c]) * terms.standard[1, c]
            if not is_missing(z):
                memory[-1, c] = _smoothed(memory[-1, c], z)
            signals[0, c], signals[1, c], signals[2, c] = _signals(z, memory[-1, c])
            highest[c] = UNSCORED
        for d in range(terms.by_chart.shape[1]):
            _move_chart(terms, d, (signals, memory, highest), limit)
        for view in range(views):
            for j in range(sensors):
                levels[t, j] = max(levels[t, j], highest[view * sensors + j])
    return levels, memory


@formula
def _move_chart(terms: Coefficients, d: int, work: tuple[np.ndarray, ...], limit: float) -> None:
    """Move chart `d` of every residual on, and raise the highest levels to its own."""
    signals, charts, highest = work
    charted = np.uint64(terms.by_chart[SIGNAL, d])
    keep = terms.by_chart[KEEP, d]
    floor = terms.by_chart[FLOOR, d]
    mirror = terms.by_chart[MIRROR, d]
    ceiling = terms.by_chart[CEILING, d] * limit
    for c in range(len(highest)):
        present = not is_missing(signals[0, c])
        own = Terms(keep, terms.by_residual[0, d, c], terms.by_residual[1, d, c], floor)
        moved = _moved(charts[d, c], signals[charted, c], own)
        highest[c] = max(highest[c], max(moved, mirror * moved)) if present else UNSCORED
        charts[d, c] = within(moved, ceiling) if present else charts[d, c]


@kernel
def _count_repeats(observed: np.ndarray, before: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    counts = np.zeros(observed.shape)
    memory = before.copy()
    last_reading = memory[0]
    repeats = memory[1]
    for t in range(len(observed)):
        for j in range(observed.shape[1]):
            if not is_missing(observed[t, j]):
                repeats[j] = repeats_after(repeats[j], last_reading[j], observed[t, j])
                last_reading[j] = observed[t, j]
                counts[t, j] = repeats[j]
    return counts, memory


@kernel
def _path(signal: np.ndarray, terms: Terms, stride: int) -> np.ndarray:
    count, width = signal.shape
    values = np.empty(((count + stride - 1) // stride, width))
    charts = np.zeros(width)
    for t in range(count):
        row = signal[t]
        kept = values[t // stride]
        for c in range(width):
            present = not is_missing(row[c])
            charts[c] = _moved(charts[c], row[c], terms) if present else charts[c]
            kept[c] = charts[c] if present else np.nan
    return values
