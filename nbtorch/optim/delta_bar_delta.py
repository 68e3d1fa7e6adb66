"""Delta-bar-delta: gradient descent with a learning rate for each parameter.

From R. A. Jacobs, "Increased rates of convergence through learning rate adaptation" (1988). With the gradient
g and its running mean S:

    rate += growth * lr        where S g > 0
    rate *= 1 - shrinkage      where S g < 0
    S = (1 - smoothing) g + smoothing S
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from nbtorch.errors import check_positive, check_share


class DeltaBarDelta(torch.optim.Optimizer):
    """Rates grow slowly while a gradient keeps its sign, and shrink quickly when it turns.

    Args:
        params: The parameters.
        lr: Every rate's starting value. A scheduler that changes it scales all the rates alike.
        growth: What a rate gains in a step, as a share of `lr`.
        shrinkage: The share of itself that a rate loses in a step.
        smoothing: The weight of the past in the gradient's running mean.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.01,
        growth: float = 0.1,
        shrinkage: float = 0.2,
        smoothing: float = 0.7,
    ) -> None:
        check_positive("lr", lr)
        check_positive("growth", growth)
        check_share("shrinkage", shrinkage)
        check_share("smoothing", smoothing)
        super().__init__(params, {"lr": lr, "growth": growth, "shrinkage": shrinkage, "smoothing": smoothing})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        param_group["first_lr"] = param_group["lr"] or self.defaults["lr"]

    @torch.no_grad()
    def step(self, closure: Callable[[], Tensor] | None = None) -> Tensor | None:  # type: ignore[override]
        """Take one step. A parameter whose gradient is not finite stays where it is."""
        loss = torch.enable_grad()(closure)() if closure else None
        for group in self.param_groups:
            first = group.setdefault("first_lr", group["lr"])  # An older state_dict lacks it.
            for parameter in group["params"]:
                if parameter.grad is None:
                    continue
                state = self.state[parameter]
                gradient = parameter.grad.nan_to_num(0.0, 0.0, 0.0)
                rate = state.get("rate", torch.full_like(parameter, first))
                mean = state.get("mean_gradient", torch.zeros_like(parameter))
                agreement = mean * gradient
                rate = torch.where(agreement > 0, rate + group["growth"] * first, rate)
                rate = torch.where(agreement < 0, rate * (1 - group["shrinkage"]), rate)
                state.update(rate=rate, mean_gradient=gradient.lerp(mean, group["smoothing"]))
                parameter.sub_(rate * gradient, alpha=group["lr"] / first)
        return loss
