"""The linear model `y = W x + b`, fitted by least squares."""

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from nbtorch.errors import check_not_negative
from nbtorch.models.base import Approximator, for_each_output


class Linear(Approximator):
    """A linear map with a constant. Inside a recurrence, least squares is only its starting point.

    Args:
        ridge: The weight of `|W|^2` beside the mean squared error, in the least-squares solution.

    Attributes:
        weight_: [m, n]
        bias_: [m]
    """

    kind = "linear"
    needs_optimiser = False

    def __init__(self, ridge: float = 0.0) -> None:
        super().__init__()
        check_not_negative("ridge", ridge)
        self.ridge = ridge

    def initialise(self, inputs: Tensor, targets: Tensor) -> None:
        weight, bias = least_squares(inputs, targets, self.ridge)
        self.weight_ = nn.Parameter(weight)
        self.bias_ = nn.Parameter(bias)

    def forward(self, inputs: Tensor) -> Tensor:
        return linear(inputs.to(self.weight_.dtype), self.weight_, self.bias_)

    def parameter_derivatives(self, inputs: Tensor) -> dict[str, Tensor]:
        outputs = len(self.bias_)
        return {
            "weight_": for_each_output(inputs, outputs),
            "bias_": for_each_output(inputs.new_ones(len(inputs)), outputs),
        }


def least_squares(inputs: Tensor, targets: Tensor, ridge: float = 0.0) -> tuple[Tensor, Tensor]:
    """The weight [m, n] and bias [m] of the best linear map."""
    input_mean = inputs.mean(0)
    target_mean = targets.mean(0)
    weight = solve_weights(inputs - input_mean, targets - target_mean, ridge)
    return weight, target_mean - weight @ input_mean


def solve_weights(features: Tensor, targets: Tensor, ridge: float = 0.0) -> Tensor:
    """The smallest W [m, n] that minimises `mean |targets - W features|^2 + ridge |W|^2`.

    Repeated or constant columns share their weight instead of making the solution fail.
    """
    left, singular, right = torch.linalg.svd(features.double(), full_matrices=False)
    rounding = singular[:1] * torch.finfo(features.dtype).eps * max(features.shape[1], 100)
    gain = torch.where(singular > rounding, singular / (singular.square() + ridge * len(features)), 0.0)
    return ((targets.double().T @ left * gain) @ right).to(features.dtype)
