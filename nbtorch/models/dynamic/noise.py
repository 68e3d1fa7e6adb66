"""A linear noise model beside a nonlinear function: the cheap NARMAX of Muñoz San Roque's thesis (1996).

y[k] = f(past outputs, inputs) + C (past errors)
"""

from typing import Self

import torch
from torch import Tensor, nn

from nbtorch.models.base import Approximator, for_each_output
from nbtorch.training.trainable import Batch
from nbtorch.training.training import Training


class LinearNoise(Approximator):
    """Keeps the last `n_errors` regressors away from an approximator, and adds a linear term in them.

    Attributes:
        function_: The fitted approximator f.
        weight_: C [m, n_errors]. It starts at zero, where the loop is sure to be stable.
    """

    function_: Approximator

    def __init__(self, function: Approximator, n_errors: int) -> None:
        super().__init__()
        self.function = function
        self.n_errors = n_errors
        self.recipe = function.recipe

    def initialise(self, inputs: Tensor, targets: Tensor) -> None:
        self._create(targets).initialise(inputs[:, : -self.n_errors], targets)

    def fit(self, train: Batch, validation: Batch, training: Training | None = None) -> Self:
        without_errors = [(inputs[:, : -self.n_errors], targets) for inputs, targets in (train, validation)]
        self._create(train[1]).fit(without_errors[0], without_errors[1], training)
        return self

    def forward(self, inputs: Tensor) -> Tensor:
        return self.function_(inputs[..., : -self.n_errors]) + inputs[..., -self.n_errors :] @ self.weight_.T

    @torch.no_grad()
    def parameter_derivatives(self, inputs: Tensor) -> dict[str, Tensor]:
        inner = self.function_.parameter_derivatives(inputs[:, : -self.n_errors])
        own = for_each_output(inputs[:, -self.n_errors :], len(self.weight_))
        return {"weight_": own} | {f"function_.{name}": value for name, value in inner.items()}

    def _create(self, targets: Tensor) -> Approximator:
        self.weight_ = nn.Parameter(targets.new_zeros(targets.shape[1], self.n_errors))
        self.function_ = self.function.clone()
        self.function_.recipe = self.recipe
        return self.function_
