"""The base of the optimisers that treat all parameters as one vector and need the whole data at each step."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from nbtorch.errors import ConfigError


class FlatOptimizer(torch.optim.Optimizer):
    """Keeps its memory in the first parameter's state, where `state_dict` finds it."""

    def __init__(self, params: ParamsT, defaults: dict[str, Any]) -> None:
        super().__init__(params, defaults)
        if len(self.param_groups) != 1:
            raise ConfigError(f"{type(self).__name__} takes one group of parameters.")

    @property
    def converged(self) -> bool:
        """Whether the latest step found no lower loss, so that further ones are of no use."""
        return bool(self._memory.get("converged"))

    @property
    def _options(self) -> dict[str, Any]:
        return self.param_groups[0]

    @property
    def _parameters(self) -> list[Tensor]:
        return [parameter for parameter in self._options["params"] if parameter.requires_grad]

    @property
    def _memory(self) -> dict[str, Any]:
        return self.state[self._options["params"][0]]

    def _move_to(self, point: Tensor) -> None:
        parameters = self._parameters
        for parameter, piece in zip(parameters, point.split([p.numel() for p in parameters]), strict=True):
            parameter.copy_(piece.view_as(parameter))


def flatten(tensors: Iterable[Tensor]) -> Tensor:
    """All values, one tensor after another."""
    return torch.cat([tensor.reshape(-1) for tensor in tensors])
