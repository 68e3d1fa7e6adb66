"""The low-memory quasi-Newton method LMQN1, and the direction rules that it is compared with.

From A. Muñoz San Roque's doctoral thesis (1996), chapter 2. With the gradient g, its latest change u, the
latest move p, and the gradient g0 and direction D0 before it:

    steepest          D = -g
    polak_ribiere     D = -g + (g.u) / (g0.g0) D0
    fletcher_reeves   D = -g + (g.g) / (g0.g0) D0
    lmqn0             D = -g + ((p.g) u + (u.g) p) / (u.p) - (p.g) / (u.p) (1 + (u.u) / (u.p)) p
    lmqn1             D = -g + (u.g) / (u.p) p
    scqn              D = -B g,  B <- (B - B u u' B / (u' B u)) (u.p) / (u' B u) + p p' / (u.p)
    scqnr             the same, with B = I again after as many steps as there are parameters

LMQN1 is memoryless BFGS (lmqn0) with `p.g = 0`, which is why it needs a tight line search.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from nbtorch.errors import check_choice, check_count, check_share
from nbtorch.optim.flat import FlatOptimizer, flatten
from nbtorch.optim.line_search import LinePoint, line_search
from nbtorch.randomness import generator_snapshot

DIRECTIONS = ("lmqn1", "lmqn0", "polak_ribiere", "fletcher_reeves", "scqn", "scqnr", "steepest")


class LMQN1(FlatOptimizer):
    """One `step` is one direction and one line search.

    As for `torch.optim.LBFGS`, the closure clears the gradients, computes the loss, calls `backward` and
    returns the loss, as a tensor or a float. Within a step each call draws the same random numbers from
    torch, so that dropout leaves the line search one function to work on.

    Args:
        params: The parameters, in one group.
        direction: The rule for the search direction.
        flatness: A line search ends where the slope is at most this share of its starting value.
        max_evaluations: The most losses that one line search computes.
    """

    def __init__(
        self, params: ParamsT, direction: str = "lmqn1", flatness: float = 0.005, max_evaluations: int = 25
    ) -> None:
        check_choice("direction", direction, DIRECTIONS)
        check_share("flatness", flatness)
        check_count("max_evaluations", max_evaluations)
        super().__init__(
            params, {"direction": direction, "flatness": flatness, "max_evaluations": max_evaluations}
        )

    @torch.no_grad()
    def step(self, closure: Callable[[], Any]) -> Any:  # type: ignore[override]
        """Move to a lower loss if there is one, and return the loss before the move."""
        rewind = generator_snapshot(self._options["params"][0].device)

        @torch.enable_grad()
        def repeatable() -> Any:
            rewind()
            loss = closure()
            return loss.detach() if isinstance(loss, Tensor) else loss

        loss = repeatable()
        gradient = self._gradient()
        memory = self._memory
        moved = "move" in memory and self._search(
            repeatable, float(loss), gradient, self._direction(gradient)
        )
        if not moved:
            memory.clear()
            moved = self._search(repeatable, float(loss), gradient, -gradient)
        memory["converged"] = not moved
        return loss

    def _gradient(self) -> Tensor:
        return flatten(torch.zeros_like(p) if p.grad is None else p.grad for p in self._parameters)

    def _direction(self, gradient: Tensor) -> Tensor:
        memory = self._memory
        rule = self._options["direction"]
        move = memory["move"]
        earlier = memory["gradient"]
        change = gradient - earlier
        curvature = change @ move
        if rule == "steepest" or not curvature > 1e-10 * change.norm() * move.norm():
            return -gradient
        if rule == "lmqn1":
            return -gradient + change @ gradient / curvature * move
        if rule == "lmqn0":
            slope = move @ gradient / curvature
            along_move = change @ gradient / curvature - slope * (1 + change @ change / curvature)
            return -gradient + slope * change + along_move * move
        if rule in ("polak_ribiere", "fletcher_reeves"):
            overlap = gradient @ (change if rule == "polak_ribiere" else gradient)
            return -gradient + overlap / (earlier @ earlier) * memory["direction"]
        if rule == "scqnr" and memory["steps"] % len(gradient) == 0:
            memory.pop("inverse_hessian", None)
            return -gradient
        inverse = memory.get("inverse_hessian", torch.diag(torch.ones_like(gradient)))
        mapped = inverse @ change
        length = change @ mapped
        kept = inverse - mapped.outer(mapped) / length
        inverse = kept * curvature / length + move.outer(move) / curvature
        memory["inverse_hessian"] = inverse
        return -inverse @ gradient

    def _search(
        self, closure: Callable[[], Tensor], loss: float, gradient: Tensor, direction: Tensor
    ) -> bool:
        """Move to the lowest point along `direction`, and say whether there was any."""
        memory = self._memory
        point = flatten(self._parameters)
        start = LinePoint(0.0, loss, float(gradient @ direction))
        if not (start.slope < 0 and math.isfinite(start.loss + start.slope)):
            return False

        def evaluate(step: float) -> LinePoint:
            self._move_to(point + step * direction)
            return LinePoint(step, float(closure()), float(self._gradient() @ direction))

        # Expect the same first-order gain as the last step had, but never leap far on that guess.
        first = min(memory.get("gain", -math.inf) / start.slope, 1 / (float(direction.abs().max()) or 1.0))
        found = line_search(
            evaluate, start, first, self._options["flatness"], self._options["max_evaluations"]
        )
        self._move_to(point + found.step * direction if found.step else point)
        memory.update(gradient=gradient, direction=direction, move=found.step * direction)
        memory.update(gain=found.step * start.slope, steps=memory.get("steps", 0) + 1)
        return found.step > 0
