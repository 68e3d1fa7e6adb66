"""The general regression neural network: the conditional mean under a Parzen estimate of the density.

From D. Specht, "A general regression neural network" (1991). Unit i stands for a share B_i of the samples,
with the centre r_i [n] and their mean target v_i [m]. All units have one width sigma.

    log a_i  = log B_i - |x - r_i|^2 / (2 sigma^2)
    y(x)     = sum_i softmax(log a)_i v_i
    log p(x) = logsumexp(log a) - log sum_i B_i - n log(sigma sqrt(2 pi))
"""

import math
from typing import Self

import torch
from torch import Tensor, nn

from nbtorch.errors import ConfigError, check_count, check_positive
from nbtorch.models.approximators.radial import cluster_sums, nearest_centre, place_centres, squared_distances
from nbtorch.models.base import Approximator, check_examples

_MOST_UNCLUSTERED_ROWS = 10_000  # Scoring costs a distance to every unit.
_ROWS_TO_CHOOSE_WIDTH = 1000  # Plenty for choosing one number.


class GRNN(Approximator):
    """A kernel-weighted mean of stored targets. It needs no optimiser, and can go on learning by `update`.

    Args:
        units: The number of clusters. None, or as many as there are rows, keeps every row.
        width: sigma. None takes the one with the least leave-one-out error.
        time_constant: The number of samples over which `update` forgets.
        radius: `update` forgets only this near to the unit that a sample falls to, so that an idle operating
            mode is remembered. None forgets everywhere.
        floor: `update` moves a unit to the new sample once it weighs less than this many fresh samples.

    Attributes:
        centres_: [h, n]
        weights_: B [h]
        values_: [m, h]
        log_width_: [1]
    """

    kind = "grnn"
    needs_optimiser = False
    centres_: Tensor
    weights_: Tensor
    values_: Tensor

    def __init__(
        self,
        units: int | None = 200,
        width: float | None = None,
        time_constant: int = 1000,
        radius: float | None = None,
        floor: float = 0.01,
    ) -> None:
        super().__init__()
        if units is not None:
            check_count("units", units)
        for option, value in (("width", width), ("radius", radius), ("floor", floor)):
            if value is not None:
                check_positive(option, value)
        check_count("time_constant", time_constant, least=2)
        self.units = units
        self.width = width
        self.time_constant = time_constant
        self.radius = radius
        self.floor = floor

    def initialise(self, inputs: Tensor, targets: Tensor) -> None:
        if self.units is None and len(inputs) > _MOST_UNCLUSTERED_ROWS:
            raise ConfigError(
                f"A unit for each of {len(inputs):,} rows is too slow. Cluster them: units=1000."
            )
        if self.units is None or self.units >= len(inputs):
            self.centres_ = inputs.clone()
            members = torch.arange(len(inputs), device=inputs.device)
        else:
            self.centres_ = place_centres(inputs, self.units)
            members = nearest_centre(inputs, self.centres_)
        sums, counts = cluster_sums(targets, members, len(self.centres_))
        self.weights_ = counts[:, 0] / len(inputs)
        self.values_ = (sums / counts.clamp(min=1)).T.contiguous()
        width = self.width or self._best_width(inputs, targets, members, counts[:, 0])
        self.log_width_ = nn.Parameter(inputs.new_full((1,), math.log(width)))

    def forward(self, inputs: Tensor) -> Tensor:
        return self.log_activations(inputs).softmax(-1) @ self.values_.T

    def log_activations(self, inputs: Tensor) -> Tensor:
        """log a [..., h]."""
        return self.weights_.log() - squared_distances(inputs, self.centres_) / (
            2 * (2 * self.log_width_).exp()
        )

    def log_density(self, inputs: Tensor) -> Tensor:
        """log p [...] of the standardised inputs."""
        volume = self.centres_.shape[1] * (self.log_width_[0] + math.log(2 * math.pi) / 2)
        return self.log_activations(inputs).logsumexp(-1) - self.weights_.sum().log() - volume

    @torch.no_grad()
    def update(self, inputs: Tensor, targets: Tensor) -> Self:
        """Learn the rows of `inputs` [N, n] and `targets` [N, m] in turn, forgetting older ones."""
        check_examples((inputs, targets), (self.centres_, self.values_.T))
        fresh = 1 / self.time_constant
        for row, target in zip(inputs, targets, strict=True):
            unit = self.weights_.argmin()
            if self.weights_[unit] < self.floor * fresh:
                self.centres_[unit] = row
                self.weights_[unit] = 0
            else:
                unit = nearest_centre(row, self.centres_)
            is_near = (self.centres_ - self.centres_[unit]).norm(dim=1) <= (self.radius or math.inf)
            self.weights_[is_near] *= 1 - fresh
            self.weights_[unit] += fresh
            self.values_[:, unit] += fresh / self.weights_[unit] * (target - self.values_[:, unit])
        return self

    def _best_width(self, inputs: Tensor, targets: Tensor, members: Tensor, counts: Tensor) -> float:
        """Scan for the width that best predicts each row from all the others."""
        if len(inputs) == 1:
            return 1.0
        rows = torch.randperm(len(inputs))[:_ROWS_TO_CHOOSE_WIDTH]
        targets = targets[rows]
        own = members[rows, None]
        distances = squared_distances(inputs[rows], self.centres_)
        others = counts.expand_as(distances).scatter(1, own, counts[own] - 1).log()
        shift = (self.values_.T[own[:, 0]] - targets) / (counts[own] - 1).clamp(min=1)

        def error(width: float) -> float:
            shares = (others - distances / (2 * width**2)).softmax(1)
            return float((targets - shares @ self.values_.T - shares.gather(1, own) * shift).square().mean())

        spread = float(inputs.var(0).sum().sqrt()) or 1.0
        return min((spread * 10 ** (-step / 10) for step in range(26)), key=error)
