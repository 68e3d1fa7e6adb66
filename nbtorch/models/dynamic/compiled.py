"""The loops of `recurrence.py` in compiled code, for the CPU."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numba import njit
from torch import Tensor

from nbtorch.models.approximators.linear import Linear
from nbtorch.models.approximators.mlp import MLP
from nbtorch.models.approximators.prbfn import PRBFN
from nbtorch.models.base import Approximator
from nbtorch.models.dynamic.lags import LARGEST_ERROR, Regressors
from nbtorch.models.dynamic.noise import LinearNoise
from nbtorch.numerics.kernels import kernel

# Inlined by LLVM: numba's own inlining counts references to every array at each step.
_inlined = njit(forceinline=True, error_model="numpy")

_SATURATED = 20.0  # Beyond it, tanh rounds to 1 in double precision.


class Network(NamedTuple):
    """`y = linear x + constant + values hidden(x)`, a form that every compiled approximator fits.

    The hidden units read the first `sizes[0]` regressors. They are radial if there are `centres`, and
    otherwise layers of tanh units.

    Attributes:
        linear: [m, n]
        constant: [m]
        values: [m, h]
        sizes: The width of the units' input, then of each layer.
        weights: Each layer's matrix [in, out], flat and end to end. Radial units keep mu^2 here.
        biases: Each layer's biases, end to end. Radial units keep the sum of their log mu here.
        centres: [in, h], flat.
    """

    linear: np.ndarray
    constant: np.ndarray
    values: np.ndarray
    sizes: np.ndarray
    weights: np.ndarray
    biases: np.ndarray
    centres: np.ndarray


class _Loop(NamedTuple):
    """How predictions and errors are fed back into a flat table.

    Attributes:
        offsets: Where each regressor is, counted from the start of the present row.
        channels: The width of a row.
        gain: [m] the factor on each error before it is stored.
        largest_error: A larger error is stored as zero.
        limits: [2, m] the least and the most that may be predicted.
    """

    offsets: np.ndarray
    channels: int
    gain: np.ndarray
    largest_error: float
    limits: np.ndarray


@torch.no_grad()
def network_of(approximator: Approximator, regressors: Regressors) -> Network | None:
    """An approximator's present parameters, or None if it has no compiled form."""
    m = regressors.n_outputs
    n = len(regressors.terms)
    linear = np.zeros((m, n))
    constant = np.zeros(m)
    nothing = np.zeros(0)
    if isinstance(approximator, LinearNoise):
        n -= approximator.n_errors
        linear[:, n:] = _array(approximator.weight_)
        approximator = approximator.function_
    # Exact types: a subclass may compute something else.
    if type(approximator) is Linear:
        linear[:, :n] = _array(approximator.weight_)
        return Network(linear, _array(approximator.bias_), np.zeros((m, 0)), np.array([n]), *[nothing] * 3)
    if type(approximator) is MLP:
        *weights, values = map(_array, approximator.weights_)
        *biases, constant = map(_array, approximator.biases_)
        if approximator.bypass_ is not None:
            linear[:, :n] = _array(approximator.bypass_)
        sizes = np.array([n, *map(len, biases)])
        flat = np.concatenate([weight.T.ravel() for weight in weights])
        return Network(linear, constant, values, sizes, flat, np.concatenate(biases), nothing)
    if type(approximator) is PRBFN:
        scales = _array(approximator.scales().T)
        centres = _array(approximator.centres_.T)
        radial = np.square(scales).ravel(), np.log(scales).sum(0), centres.ravel()
        return Network(linear, constant, _array(approximator.values_), np.array(centres.shape), *radial)
    return None


def run(  # noqa: PLR0913 (fixtures and parameters)
    network: Network, regressors: Regressors, gain: Tensor, limits: Tensor, table: Tensor, free: Tensor
) -> tuple[Tensor, Tensor]:
    """The predictions [B, T, m] and the completed table."""
    completed = _array(table).copy()
    offsets = (regressors.channels - regressors.lags * regressors.n_channels).cpu().numpy()
    flat = completed.reshape(len(table), -1)
    loop = _Loop(offsets, regressors.n_channels, _array(gain), LARGEST_ERROR, _array(limits))
    predictions = _run(network, loop, flat, free.cpu().contiguous().numpy())
    return torch.from_numpy(predictions).to(table), torch.from_numpy(completed).to(table)


def solve_forward(regressors: Regressors, slopes: Tensor, coupling: Tensor, direct: Tensor) -> Tensor:
    """`(I - A)^-1 direct` for `direct` [B, T, m, q], which may be overwritten."""
    total = _array(direct)
    _substitute_forward(_feedback(regressors), _array(slopes), _array(coupling), total)
    return torch.from_numpy(total).to(direct)


def solve_backward(regressors: Regressors, slopes: Tensor, coupling: Tensor, direct: Tensor) -> Tensor:
    """`(I - A')^-1 direct` for `direct` [B, T, m], which may be overwritten."""
    total = _array(direct)
    _substitute_backward(_feedback(regressors), _array(slopes), _array(coupling), total)
    return torch.from_numpy(total).to(direct)


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().cpu().double().numpy())


def _feedback(regressors: Regressors) -> np.ndarray:
    """List the regressors that depend on an earlier y: position, lag, output and coupling column."""
    m = regressors.n_outputs
    outputs = list(regressors.output)
    rows = [
        (position, lag, outputs.index(name), outputs.index(name) + (m if role == "error" else 0))
        for position, (role, name, lag) in enumerate(regressors.terms)
        if role != "input"
    ]
    return np.array(rows, dtype=np.int64).reshape(-1, 4)


@kernel
def _run(network: Network, loop: _Loop, table: np.ndarray, free: np.ndarray) -> np.ndarray:
    segments, steps, m = free.shape
    offsets, channels, gain, largest_error, limits = loop
    predictions = np.full(free.shape, np.nan)
    x = np.empty(len(offsets))
    hidden = np.empty(network.sizes.max())
    spare = np.empty(network.sizes.max())
    for segment in range(segments):
        for step in range(steps):
            row = table.shape[1] - (steps - step) * channels
            is_complete = True
            for k in range(len(x)):
                x[k] = table[segment, row + offsets[k]]
                is_complete &= not math.isnan(x[k])
            if is_complete and len(network.centres):
                _radial_shares(network, x, hidden)
            elif is_complete:
                _tanh_layers(network, x, hidden, spare)
            for j in range(m):
                error = 0.0
                if is_complete:
                    y = _output(network, j, x, hidden)
                    # NaN from broken parameters goes to a limit too, so that it cannot pass for a gap.
                    y = limits[0, j] if y < limits[0, j] else y if y < limits[1, j] else limits[1, j]
                    predictions[segment, step, j] = y
                    if free[segment, step, j]:
                        table[segment, row + j] = y
                    else:
                        error = gain[j] * (table[segment, row + j] - y)
                table[segment, row + channels - m + j] = error if abs(error) < largest_error else 0.0
    return predictions


@_inlined
def _output(network: Network, j: int, x: np.ndarray, hidden: np.ndarray) -> float:
    y = network.constant[j]
    for k in range(len(x)):
        y += network.linear[j, k] * x[k]
    for unit in range(network.values.shape[1]):
        y += network.values[j, unit] * hidden[unit]
    return y


@_inlined
def _tanh_layers(network: Network, x: np.ndarray, hidden: np.ndarray, sums: np.ndarray) -> None:
    sizes = network.sizes
    weights = network.weights
    biases = network.biases
    for k in range(sizes[0]):
        hidden[k] = x[k]
    # Unsigned, which spares a test for negative indices and lets loops vectorise.
    weight = bias = np.uint64(0)
    for layer in range(1, len(sizes)):
        units = np.uint64(sizes[layer])
        for unit in range(units):
            sums[unit] = biases[bias + unit]
        for k in range(sizes[layer - 1]):
            value = hidden[k]
            for unit in range(units):
                sums[unit] += weights[weight + unit] * value
            weight += units
        for unit in range(units):
            hidden[unit] = _tanh(sums[unit])
        bias += units


@_inlined
def _tanh(x: float) -> float:
    """Exact to 1e-14 and, unlike the library's, open to vectorising.

    `up / down` is the [7/7] Padé approximant of exp(x / 16), which five squarings turn into exp(2 x).
    """
    z = (-_SATURATED if x < -_SATURATED else _SATURATED if x > _SATURATED else x) / 16
    square = z * z
    even = 17297280 + square * (1995840 + square * (25200 + square * 56))
    odd = z * (8648640 + square * (277200 + square * (1512 + square)))
    up = even + odd
    down = even - odd
    for _ in range(5):
        up = up * up
        down = down * down
    return (up - down) / (up + down)


@_inlined
def _radial_shares(network: Network, x: np.ndarray, shares: np.ndarray) -> None:
    sizes = network.sizes
    weights = network.weights
    biases = network.biases
    centres = network.centres
    units = np.uint64(sizes[1])
    first = np.uint64(0)
    for unit in range(units):
        shares[unit] = biases[unit]
    for k in range(sizes[0]):
        value = min(max(x[k], -1e8), 1e8)
        for unit in range(units):
            shares[unit] -= weights[first + unit] * (value - centres[first + unit]) ** 2
        first += units
    largest = -np.inf
    total = 0.0
    for unit in range(units):
        largest = max(largest, shares[unit])
    for unit in range(units):
        shares[unit] = math.exp(shares[unit] - largest)
        total += shares[unit]
    for unit in range(units):
        shares[unit] /= total


@kernel
def _substitute_forward(
    feedback: np.ndarray, slopes: np.ndarray, coupling: np.ndarray, total: np.ndarray
) -> None:
    segments, steps, m, parameters = total.shape
    for segment in range(segments):
        for step in range(steps):
            for term in range(len(feedback)):
                position = feedback[term, 0]
                earlier = step - feedback[term, 1]
                output = feedback[term, 2]
                link = coupling[segment, earlier, feedback[term, 3]] if earlier >= 0 else 0.0
                if link != 0:
                    source = total[segment, earlier, output]
                    for i in range(m):
                        factor = link * slopes[segment, step, i, position]
                        target = total[segment, step, i]
                        for parameter in range(parameters):
                            target[parameter] += factor * source[parameter]


@kernel
def _substitute_backward(
    feedback: np.ndarray, slopes: np.ndarray, coupling: np.ndarray, total: np.ndarray
) -> None:
    segments, steps, m = total.shape
    for segment in range(segments):
        for step in range(steps - 1, 0, -1):
            for term in range(len(feedback)):
                position = feedback[term, 0]
                earlier = step - feedback[term, 1]
                output = feedback[term, 2]
                link = coupling[segment, earlier, feedback[term, 3]] if earlier >= 0 else 0.0
                if link != 0:
                    for i in range(m):
                        total[segment, earlier, output] += (
                            link * slopes[segment, step, i, position] * total[segment, step, i]
                        )
