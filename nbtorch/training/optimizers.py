"""Optimisers by name."""

import inspect
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from nbtorch.errors import ConfigError, check_choice, nearest

OPTIMIZERS: dict[str, tuple[type[torch.optim.Optimizer], dict[str, Any]]] = {
    "adam": (torch.optim.Adam, {"fused": True}),
    "sgd": (torch.optim.SGD, {"lr": 0.01, "momentum": 0.9}),
    "lbfgs": (torch.optim.LBFGS, {"line_search_fn": "strong_wolfe"}),
}


def build_optimizer(
    name: str, parameters: list[nn.Parameter], options: Mapping[str, Any]
) -> torch.optim.Optimizer:
    """The optimiser called `name`, with `options` over its defaults."""
    check_choice("optimizer", name, OPTIMIZERS)
    optimizer, defaults = OPTIMIZERS[name]
    known = list(inspect.signature(optimizer).parameters)[1:]
    for option in options:
        if option not in known:
            raise ConfigError(f"The optimiser {name} has no option {option!r}. {nearest(option, known)}")
    return optimizer(parameters, **(defaults | dict(options)))
