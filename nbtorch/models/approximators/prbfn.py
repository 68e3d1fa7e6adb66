"""The probabilistic radial basis function network: a regression and the density of its inputs in one.

From A. Muñoz San Roque's doctoral thesis (1996), chapter 5. Each of h units has a centre r [n], scales mu [n]
and a value v [m]. Type I has one scale a unit, type II one for each unit and input.

    log a_i  = sum_k log mu_ik - mu_ik^2 (x_k - r_ik)^2
    y(x)     = sum_i softmax(log a)_i v_i
    log p(x) = logsumexp(log a) - log h - (n / 2) log pi

So p is a Gaussian mixture of equal weights, with the deviations `1 / (sqrt(2) mu)`. Far from the data every
a_i underflows, but its logarithm does not.
"""

import math
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor, nn

from nbtorch.errors import DataError, check_choice, check_count, check_positive
from nbtorch.models.approximators.linear import solve_weights
from nbtorch.models.approximators.radial import (
    CLUSTERINGS,
    cluster_sums,
    nearest_centre,
    neighbour_widths,
    place_centres,
    squared_distances,
)
from nbtorch.models.base import Approximator, for_each_output
from nbtorch.training.trainable import Batch
from nbtorch.training.training import Training


class PRBFN(Approximator):
    """A normalised radial network whose centres, widths and values are all trained.

    Args:
        units: The number of radial units.
        variant: 1 for spherical units (type I), 2 for a width along each input (type II).
        objective: `regression` minimises the squared error, and its density then means nothing. `density`
            maximises the likelihood of the inputs and needs no targets. `both` minimises the squared error
            less `density_weight` times the log-likelihood. `two_stage` fits the density, then the values.
        density_weight: For the objective `both`.
        min_width: The least deviation of a unit. Without it the likelihood has no bound on repeated values.
        clustering: How the centres start: `leader` covers the data evenly, `kmeans` follows their density.

    Attributes:
        centres_: [h, n]
        log_widths_: [h, 1] or [h, n]. A unit's variance is `min_width^2 + exp(2 log_widths_)`.
        values_: [m, h]; m is 0 for a density alone.
    """

    kind = "prbfn"

    def __init__(  # noqa: PLR0913 (released arguments)
        self,
        units: int = 15,
        variant: int = 2,
        objective: str = "regression",
        density_weight: float = 0.1,
        min_width: float = 0.01,
        clustering: str = "leader",
    ) -> None:
        super().__init__()
        check_count("units", units)
        check_choice("variant", variant, (1, 2))
        check_choice("objective", objective, ("regression", "density", "both", "two_stage"))
        check_positive("density_weight", density_weight)
        check_positive("min_width", min_width)
        check_choice("clustering", clustering, CLUSTERINGS)
        self.units = units
        self.variant = variant
        self.objective = objective
        self.density_weight = density_weight
        self.min_width = min_width
        self.clustering = clustering
        if objective != "regression":
            self.loss_is_likelihood = True
            self.recipe = replace(
                self.recipe, optimizer="lmqn1", max_epochs=400, patience=10, stopping="trend"
            )

    def initialise(self, inputs: Tensor, targets: Tensor | None = None) -> None:
        if targets is None and self.objective != "density":
            raise DataError(f"The objective {self.objective!r} needs targets; only 'density' does without.")
        centres = place_centres(inputs, self.units, self.clustering)
        log_widths = neighbour_widths(centres).log()[:, None]
        targets = inputs[:, :0] if targets is None else targets
        sums, counts = cluster_sums(targets, nearest_centre(inputs, centres), self.units)
        values = torch.where(counts > 0, sums / counts, targets.mean(0))
        self.centres_ = nn.Parameter(centres)
        self.log_widths_ = nn.Parameter(log_widths.repeat(1, inputs.shape[1] if self.variant == 2 else 1))
        self.values_ = nn.Parameter(values.T.contiguous(), self.objective in ("regression", "both"))

    def fit(self, train: Batch, validation: Batch, training: Training | None = None) -> Self:
        """Initialise and optimise on `(inputs, targets)`, or on `(inputs,)` for a density."""
        super().fit(train, validation, training)
        if self.objective == "two_stage":
            self._solve_values(train)
        return self

    def on_train_epoch_end(self) -> None:
        """The second stage in a user's Trainer, after each epoch, so that every checkpoint has it."""
        if self.objective == "two_stage" and not self.own_fit:
            self._solve_values(self.in_own_dtype([t.to(self.device) for t in self._leading_examples()]))

    @torch.no_grad()
    def _solve_values(self, train: Batch) -> None:
        self.values_.copy_(solve_weights(self.shares(train[0]), train[1], ridge=1e-8))

    def scales(self) -> Tensor:
        """mu [h, n]."""
        variances = self.min_width**2 + (2 * self.log_widths_).exp()
        return (2 * variances).rsqrt().expand_as(self.centres_)

    def log_activations(self, inputs: Tensor) -> Tensor:
        """log a [..., h]."""
        scales = self.scales()
        return scales.log().sum(1) - squared_distances(inputs, self.centres_, scales)

    def shares(self, inputs: Tensor) -> Tensor:
        """Each unit's part [..., h] in the output. They sum to 1."""
        return self.log_activations(inputs).softmax(-1)

    def log_density(self, inputs: Tensor) -> Tensor:
        """log p [...] of the standardised inputs."""
        units, dimensions = self.centres_.shape
        return (
            self.log_activations(inputs).logsumexp(-1) - math.log(units) - dimensions / 2 * math.log(math.pi)
        )

    def forward(self, inputs: Tensor) -> Tensor:
        return self.shares(inputs) @ self.values_.T

    def loss(self, batch: Batch) -> Tensor:
        if self.objective == "regression":
            return super().loss(batch)
        surprise = -self.log_density(batch[0]).mean()
        return super().loss(batch) + self.density_weight * surprise if self.objective == "both" else surprise

    def parameter_derivatives(self, inputs: Tensor) -> dict[str, Tensor]:
        shares = self.shares(inputs)
        scales = self.scales()
        by_log_activation = shares[:, None] * (self.values_ - (shares @ self.values_.T)[..., None])
        offsets = inputs[:, None] - self.centres_
        by_centre = 2 * scales.square() * offsets
        by_log_width = (by_centre * offsets - 1) * (1 - 2 * (self.min_width * scales).square())
        if self.variant == 1:
            by_log_width = by_log_width.sum(-1, keepdim=True)
        return {
            "centres_": by_log_activation[..., None] * by_centre[:, None],
            "log_widths_": by_log_activation[..., None] * by_log_width[:, None],
            "values_": for_each_output(shares, len(self.values_)),
        }
