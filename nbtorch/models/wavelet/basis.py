"""The wavelet neuron, and the linear algebra that every way of training it shares.

A model is n networks of k neurons over p inputs x. Network i multiplies a *carrier* s_i: the constant 1,
or one of the inputs. A neuron applies one wavelet to each input that it is linked to, and sums:

    phi_ik(x) = s_i sum_l link_ikl 2^(-a_ik / 2) psi((x_l - centre_ik) / 2^a_ik)

The thesis's shift is `b = centre / 2^a`. The output is linear in phi.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_HEIGHT = 2 / (math.sqrt(3) * math.pi**0.25)
_LOG_SCALE_LIMITS = (-6.0, 4.0)
_LINEAR_RIDGE = 1e-9
_FUTILE_STEPS = 3
_CANDIDATE_LEVELS = ((0.5, 2), (0.25, 4), (0.125, 8))
"""For each level, the wavelets' scale as a share of an input's range, and the steps across that range."""


def mexican_hat(values: Tensor) -> Tensor:
    """`psi(u) = c (1 - u^2) exp(-u^2 / 2)`, of unit norm."""
    squares = values.square()
    return _HEIGHT * (1 - squares) * torch.exp(-0.5 * squares)


def wavelet(inputs: Tensor, log_scales: Tensor, centres: Tensor) -> Tensor:
    """The Mexican hat around `centres`, crossing zero `2 ** log_scales` to either side."""
    inverse = torch.exp(-math.log(2) * log_scales.clamp(*_LOG_SCALE_LIMITS))
    return inverse.sqrt() * mexican_hat((inputs - centres) * inverse)


class Neurons(NamedTuple):
    """One model or a population: `log_scales` and `centres` [..., n, k], and `links` [..., n, k, p]."""

    log_scales: Tensor
    centres: Tensor
    links: Tensor


class Examples(NamedTuple):
    """N rows to fit, one a column: `inputs` [p, N], `carriers` [n, N], `targets` [m, N], and the terms
    `linear` [p + 1 or 0, N] that bypass the neurons."""

    inputs: Tensor
    carriers: Tensor
    targets: Tensor
    linear: Tensor

    def features(self, neurons: Neurons) -> tuple[Tensor, Tensor]:
        """phi [..., f, N] of the linked neurons only, which makes a sparse population cheap.

        The second result [..., f, n k] marks the neuron that each row of phi belongs to.
        """
        is_linked = neurons.links.bool().any(-1).flatten(-2)
        slots = (is_linked.cumsum(-1) - 1).where(is_linked, -1)
        count = int(slots.max()) + 1
        models = is_linked.shape[:-1]
        neuron, source = neurons.links.flatten(0, -2).nonzero().unbind(1)
        log_scales, centres = (values.flatten()[neuron, None] for values in neurons[:2])
        carriers = self.carriers[neuron // neurons.centres.shape[-1] % len(self.carriers)]
        rows = neuron // is_linked.shape[-1] * count + slots.flatten()[neuron]
        sums = self.inputs.new_zeros(models.numel() * count, self.inputs.shape[1])
        sums = sums.index_add_(0, rows, carriers * wavelet(self.inputs[source], log_scales, centres))
        owners = slots[..., None, :] == torch.arange(count, device=slots.device)[:, None]
        return sums.view(*models, count, self.inputs.shape[1]), owners.to(sums.dtype)

    def solve(self, neurons: Neurons, ridge: float, evolved: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The best weights [..., m, n k + l] and their cost [...]. The neurons' own may be `evolved`."""
        features, owners = self.features(neurons)
        if evolved is not None:
            left = self.targets - evolved @ owners.mT @ features
            weights, costs = _ridge_fit(features[..., :0, :], self.linear, left, 0.0)
            return torch.cat([evolved, weights], dim=-1), costs
        weights, costs = _ridge_fit(features, self.linear, self.targets, ridge)
        own, bypass = weights.tensor_split([features.shape[-2]], dim=-1)
        return torch.cat([own @ owners, bypass], dim=-1), costs


def size_penalty(parameters: Tensor | int, rows: int) -> Tensor | float:
    """The factor by which so many parameters must lower the error, by the Bayesian criterion."""
    return rows ** (parameters / rows)


def input_range(inputs: Tensor) -> tuple[Tensor, Tensor]:
    """The low end and the width [p] of the range of `inputs` [p, N], outliers aside."""
    low, high = inputs.quantile(inputs.new_tensor([0.005, 0.995]), dim=1)
    return low, (high - low).where(high > low, 1.0)


def select_neurons(examples: Examples, units: int, ridge: float) -> Neurons:
    """Add the most useful neuron of a dyadic grid, one at a time, and keep as many as pay for themselves.

    This is orthogonal least squares. Each candidate has one link; places left empty have none.
    """
    inputs, carriers, targets, linear = examples
    low, width = (values[:, None] for values in input_range(inputs))
    grid = [(share, step / steps) for share, steps in _CANDIDATE_LEVELS for step in range(steps + 1)]
    shares, places = inputs.new_tensor(grid).T
    log_scales = (width * shares).log2()
    centres = low + width * places
    bumps = wavelet(inputs[:, None], log_scales[..., None], centres[..., None])
    candidates = (carriers[:, None, None] * bumps).flatten(0, 2)
    rows = inputs.shape[1]
    inverse = torch.linalg.pinv(linear, rtol=1e-6)
    candidates.addmm_(candidates @ inverse, linear, alpha=-1)
    left = targets - targets @ inverse @ linear

    is_open = torch.ones(len(carriers), centres.numel(), dtype=torch.bool)
    chosen: list[list[int]] = [[] for _ in carriers]
    best = [list(own) for own in chosen]
    lowest = float(left.square().sum()) if len(linear) else math.inf
    for count in range(1, min(len(carriers) * units, rows // 6) + 1):
        energies = torch.linalg.vector_norm(candidates, dim=1).square() + (ridge + _LINEAR_RIDGE) * rows
        gains = (candidates @ left.T).square().sum(1) / energies
        network, place = divmod(winner := int(gains.where(is_open.flatten(), -1).argmax()), centres.numel())
        chosen[network].append(place)
        is_open[network, place] = False
        is_open[network] &= len(chosen[network]) < units
        direction = candidates[winner] / energies[winner].sqrt()
        for values in (candidates, left):
            values.addr_(values @ direction, direction, alpha=-1)
        if (cost := float(left.square().sum() * size_penalty(3 * count, rows))) < lowest:
            best = [list(own) for own in chosen]
            lowest = cost
        elif count - sum(map(len, best)) >= _FUTILE_STEPS:
            break

    empty = inputs.new_zeros(len(carriers), units)
    neurons = Neurons(empty, empty.clone(), torch.zeros(*empty.shape, len(inputs), dtype=torch.bool))
    for network, own in enumerate(best):
        for unit, place in enumerate(own):
            neurons.log_scales[network, unit] = log_scales.flatten()[place]
            neurons.centres[network, unit] = centres.flatten()[place]
            neurons.links[network, unit, place // len(grid)] = True
    return neurons


def _ridge_fit(features: Tensor, linear: Tensor, targets: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
    """The weights [..., m, f + l] of `features` [..., f, N] and `linear` [..., l, N], and the cost [...].

    The cost is the mean squared error plus `ridge` times the features' squared weights. The weights carry
    no gradient: at their optimum, the cost's gradient is the same without.
    """
    design = torch.cat([features, linear.expand(*features.shape[:-2], -1, -1)], dim=-2)
    ridges = design.new_full((design.shape[-2],), _LINEAR_RIDGE)
    ridges[: features.shape[-2]] += ridge
    with torch.no_grad():
        exact = design.double()
        rows = design.shape[-1]
        moments = exact @ exact.mT / rows + ridges.diag()
        weights = torch.linalg.solve(moments, exact @ targets.double().mT / rows).mT.to(design.dtype)
    errors = (targets - weights @ design).square().sum(-2).mean(-1)
    return weights, errors + (ridges * weights.square()).sum((-2, -1))
