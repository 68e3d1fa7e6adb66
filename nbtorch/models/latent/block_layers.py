"""Several small networks side by side, run as one.

Every unit belongs to a block and hears only units of that block, so each weight matrix is block-diagonal.
One matrix product then serves all blocks, whatever their sizes, with no padding.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from nbtorch.parts import Module

EVERY_BLOCK = -1
NO_BLOCK = -2
"""In place of a block's number: a unit that all blocks hear, and one that is cut off."""


def _elu(sums: Tensor) -> Tensor:
    if torch.compiler.is_exporting():  # Onnxruntime has no ELU in float64.
        return sums.where(sums > 0, sums.clamp(max=0).exp() - 1)
    return functional.elu(sums)


ACTIVATIONS: dict[str, Any] = {"elu": _elu, "sigmoid": functional.sigmoid, "tanh": functional.tanh}
_SLOPES = {"elu": lambda y: y.clamp(max=0) + 1, "sigmoid": lambda y: y * (1 - y), "tanh": lambda y: 1 - y**2}
"""Each activation's derivative, from its output y."""


class Affine(NamedTuple):
    """The map `x weight' + bias`."""

    weight: Tensor
    bias: Tensor


class BlockLayer(Module):
    """An affine map whose weights join units of the same block only."""

    weight_: nn.Parameter
    bias_: nn.Parameter
    links_: Tensor | None

    def connect(self, sources: Tensor, targets: Tensor) -> Self:
        """Draw weights from the units whose blocks are `sources` [n] to those of `targets` [m]."""
        links = ((sources == targets[:, None]) | (sources == EVERY_BLOCK)) & (targets[:, None] != NO_BLOCK)
        bound = links.sum(1, keepdim=True).clamp(min=1).float().rsqrt()
        self.weight_ = nn.Parameter(
            torch.empty(links.shape, dtype=torch.float32).uniform_(-1, 1) * bound * links
        )
        self.bias_ = nn.Parameter(torch.zeros(len(targets), dtype=torch.float32))
        self.links_ = None if links.all() else links.float()
        return self

    def forward(self, units: Tensor) -> Tensor:
        weight = self.weight_ if self.links_ is None else self.weight_ * self.links_
        return functional.linear(units, weight, self.bias_)


class BlockNetwork(Module):
    """Block layers with an activation between them and a linear output, beside an optional linear bypass.

    Args:
        activation: `elu`, `sigmoid` or `tanh`.
    """

    layers_: Any
    bypass_: BlockLayer | None

    def __init__(self, activation: str) -> None:
        super().__init__()
        self.activation = activation

    def connect(self, units: Sequence[Tensor], start: Affine | None = None) -> Self:
        """Create the layers, given the block of each unit from the input to the output.

        With `start`, the network gets a bypass that holds that map, and at first computes nothing else.
        """
        self.layers_ = nn.ModuleList(BlockLayer().connect(*pair) for pair in pairwise(units))
        self.bypass_ = None
        if start is not None:
            self.bypass_ = bypass = BlockLayer().connect(units[0], units[-1])
            with torch.no_grad():
                bypass.weight_.copy_(start.weight * (1 if bypass.links_ is None else bypass.links_))
                bypass.bias_.copy_(start.bias)
                self.layers_[-1].weight_.zero_()
        return self

    def forward(self, inputs: Tensor) -> Tensor:
        output = self.layers_[-1](self._layer_inputs(inputs)[-1])
        return output if self.bypass_ is None else output + self.bypass_(inputs)

    def input_gradient(self, inputs: Tensor, weight: Tensor) -> Tensor:
        """The gradient [T, n] of `weight . output`, where `weight` covers the first outputs.

        It serves contributions, never training, and is a formula because ONNX cannot record autograd.
        """
        gradient = weight = functional.pad(weight, (0, len(self.layers_[-1].bias_) - weight.shape[1]))
        for layer, units in zip(reversed(self.layers_), self._layer_inputs(inputs)[:0:-1], strict=False):
            gradient = (gradient @ layer.weight_) * _SLOPES[self.activation](units)
        gradient = gradient @ self.layers_[0].weight_
        return gradient if self.bypass_ is None else gradient + weight @ self.bypass_.weight_

    def _layer_inputs(self, inputs: Tensor) -> list[Tensor]:
        units = [inputs]
        for layer in list(self.layers_)[:-1]:
            units.append(ACTIVATIONS[self.activation](layer(units[-1])))
        return units
