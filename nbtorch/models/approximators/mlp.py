"""The multilayer perceptron: tanh hidden layers, linear outputs, and a linear path around them.

With one hidden layer of h units, inputs x [n] and outputs y [m]:

    y = W2 tanh(W1 x + b1) + b2 + B x          W1 [h, n], W2 [m, h], B [m, n]

The bypass B starts at the least-squares solution, so the units only have to learn what is not linear. The
hidden layers start as in Nguyen and Widrow, "Improving the learning speed of 2-layer neural networks by
choosing initial values of the adaptive weights" (1990).
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from nbtorch.errors import check_count, check_flag
from nbtorch.models.approximators.linear import least_squares
from nbtorch.models.base import Approximator, for_each_output


class MLP(Approximator):
    """A tanh network.

    Args:
        units: The size of the hidden layer, or a size for each of several.
        bypass: Whether the inputs also reach the outputs directly. Without it, the outputs are bounded.

    Attributes:
        weights_: A matrix [out, in] for each layer, the output layer last.
        biases_: A vector for each layer.
        bypass_: [m, n], or None.
    """

    kind = "mlp"
    recipe = replace(Approximator.recipe, optimizer_options={"weight_decay": "evidence"})

    def __init__(self, units: int | Sequence[int] = 10, bypass: bool = True) -> None:
        super().__init__()
        self.units = units
        self.bypass = bypass
        check_flag("bypass", bypass)
        for size in self._sizes():
            check_count("units", size)

    def initialise(self, inputs: Tensor, targets: Tensor) -> None:
        weights = []
        biases = []
        layer_inputs = inputs
        for size in self._sizes():
            weight, bias = nguyen_widrow(layer_inputs, size)
            layer_inputs = linear(layer_inputs, weight, bias).tanh()
            weights.append(weight)
            biases.append(bias)
        direct, constant = least_squares(inputs, targets) if self.bypass else (None, targets.mean(0))
        # Small beside what is left to explain, so that a good linear start is not spoiled.
        left = targets if direct is None else targets - linear(inputs, direct)
        reach = 0.1 * left.std(0, correction=0)[:, None] / len(biases[-1]) ** 0.5
        weights.append(inputs.new_empty(len(constant), len(biases[-1])).uniform_(-1, 1) * reach)
        self.weights_ = nn.ParameterList(weights)
        self.biases_ = nn.ParameterList([*biases, constant])
        self.bypass_ = None if direct is None else nn.Parameter(direct)

    def forward(self, inputs: Tensor) -> Tensor:
        inputs = inputs.to(self.biases_[-1].dtype)
        outputs = linear(self._layer_inputs(inputs)[-1], self.weights_[-1], self.biases_[-1])
        return outputs if self.bypass_ is None else outputs + linear(inputs, self.bypass_)

    def parameter_derivatives(self, inputs: Tensor) -> dict[str, Tensor]:
        layer_inputs = self._layer_inputs(inputs)
        last = len(layer_inputs) - 1
        outputs = len(self.biases_[-1])
        derivatives = {
            "bypass_": for_each_output(inputs, outputs),
            f"weights_.{last}": for_each_output(layer_inputs[last], outputs),
            f"biases_.{last}": for_each_output(inputs.new_ones(len(inputs)), outputs),
        }
        by_activation = self.weights_[last]
        for layer in reversed(range(last)):
            by_sum = by_activation * (1 - layer_inputs[layer + 1].square())[:, None]
            derivatives[f"biases_.{layer}"] = by_sum
            derivatives[f"weights_.{layer}"] = by_sum[..., None] * layer_inputs[layer][:, None, None]
            if layer:
                by_activation = by_sum @ self.weights_[layer]
        return derivatives

    @torch.no_grad()
    def input_jacobian(self, inputs: Tensor) -> Tensor:
        slopes = self.weights_[-1]
        for layer, outputs in reversed(list(enumerate(self._layer_inputs(inputs)[1:]))):
            slopes = (slopes * outputs.square_().neg_().add_(1)[:, None]) @ self.weights_[layer]
        return slopes if self.bypass_ is None else slopes.add_(self.bypass_)

    def _sizes(self) -> list[int]:
        return list(self.units) if isinstance(self.units, Sequence) and self.units else [self.units]  # type: ignore[list-item]

    def _layer_inputs(self, inputs: Tensor) -> list[Tensor]:
        values = [inputs]
        for layer in range(len(self.weights_) - 1):
            values.append(linear(values[-1], self.weights_[layer], self.biases_[layer]).tanh())
        return values


def nguyen_widrow(inputs: Tensor, units: int) -> tuple[Tensor, Tensor]:
    """A weight [h, n] and bias [h] that spread the units' linear zones over the range of `inputs` [N, n].

    For inputs in [-1, 1] each unit's weights have the norm `0.7 h^(1/n)`, and its bias is at most as large.
    """
    norm = 0.7 * units ** (1 / inputs.shape[1])
    weight = norm * nn.functional.normalize(inputs.new_empty(units, inputs.shape[1]).uniform_(-1, 1))
    bias = inputs.new_empty(units).uniform_(-norm, norm)
    low, high = inputs.aminmax(dim=0)
    # An input that never moved can teach its weights nothing, so they must not begin at random.
    weight = weight / torch.where(high > low, (high - low) / 2, torch.inf)
    return weight, bias - weight @ (high + low) / 2
