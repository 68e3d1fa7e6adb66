"""Levenberg-Marquardt: Gauss-Newton steps, damped until they lower the loss.

For R residuals r with the Jacobian J [R, q] by the parameters w [q], it minimises `|r|^2 / R + decay |w|^2`:

    (J'J / R + (decay + damping) I) move = -(J'r / R + decay w)

The damping follows the ratio of the gain to the predicted gain, as in H. B. Nielsen, "Damping parameter in
Marquardt's method" (1999). The decay can be estimated along the way from the number of parameters that the
data determine, as in D. MacKay, "Bayesian interpolation" (1992):

    determined = q - decay trace (J'J / R + decay I)^-1
    decay      = determined / (R - determined) * (|r|^2 / R) / |w|^2
"""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from nbtorch.errors import ConfigError, check_positive
from nbtorch.optim.flat import FlatOptimizer, flatten

Jacobian: TypeAlias = Tensor | Iterable[Tensor]
"""d residuals / d parameters [..., q]: whole, or as consecutive blocks of rows, which saves memory."""

_TRIALS = 12  # By then the damping has grown by 2^78, and the step is lost in rounding.
_AUTOGRAD_COLUMNS = 32  # Columns of the Jacobian in one backward pass, which bounds its memory.


class LevenbergMarquardt(FlatOptimizer):
    """Least squares for models of up to a few thousand parameters.

    The closure returns the residuals, in any shape, and does not call `backward`:

        optimizer.step(lambda: targets - model(inputs))

    Args:
        params: The parameters, in one group.
        damping: The first damping, as a share of the largest curvature.
        weight_decay: The weight of the squared parameters beside the mean squared residual, or `evidence` to
            estimate it from the data.
    """

    def __init__(self, params: ParamsT, damping: float = 0.01, weight_decay: float | str = 0.0) -> None:
        check_positive("damping", damping)
        if weight_decay != "evidence" and not (isinstance(weight_decay, int | float) and weight_decay >= 0):
            raise ConfigError(
                f"weight_decay must be 'evidence' or a number of at least 0, not {weight_decay!r}."
            )
        super().__init__(params, {"damping": damping, "weight_decay": weight_decay})

    @property
    def damping(self) -> float | None:
        """The present damping, which is to this method what a learning rate is to others, inverted."""
        return self._memory.get("damping")

    @torch.no_grad()
    def step(  # type: ignore[override]
        self, closure: Callable[[], Tensor], jacobian: Callable[[], Jacobian | None] | None = None
    ) -> Tensor:
        """Move to a lower loss if there is one, and return the squared residual for each row before the move.

        Args:
            closure: Computes the residuals.
            jacobian: Computes their derivatives by the trainable parameters, flattened in order.
                Without it autograd does, at the cost of about one pass for each parameter.
        """
        rows = torch.atleast_1d(closure())
        residuals = rows.reshape(-1)
        error = residuals.double().square().mean()
        self._memory["converged"] = True
        if error.isfinite():
            blocks = jacobian() if jacobian else None
            blocks = autograd_jacobian(closure, self._parameters) if blocks is None else blocks
            curvature, gradient = _normal_equations(blocks, residuals)
            if curvature.isfinite().all():
                self._descend(closure, float(error), curvature, gradient, len(residuals))
        return error * (len(residuals) / len(rows))

    def _descend(
        self, closure: Callable[[], Tensor], error: float, curvature: Tensor, gradient: Tensor, count: int
    ) -> None:
        memory = self._memory
        point = flatten(self._parameters).double()
        decay = self._decay(curvature, error, float(point @ point), count)
        loss = error + decay * float(point @ point)
        gradient = gradient + decay * point
        largest = float(curvature.diagonal().max())
        damping = max(memory.get("damping", self._options["damping"] * largest), 1e-16 * largest)
        for trial in range(_TRIALS):
            if (factor := _cholesky(curvature, decay + damping)) is not None:
                move = -torch.cholesky_solve(gradient[:, None], factor)[:, 0]
                predicted = float(move @ (damping * move - gradient))
                if not predicted > 1e-14 * loss:
                    break
                self._move_to(point + move)
                reached = closure().double().square().mean() + decay * (point + move).square().sum()
                if (gain := (loss - float(reached)) / predicted) > 0:
                    memory.update(
                        damping=damping * max(1 / 3, 1 - (2 * min(gain, 1) - 1) ** 3), converged=False
                    )
                    return
            damping *= 2 ** (trial + 1)
        self._move_to(point)

    def _decay(self, curvature: Tensor, error: float, squared_norm: float, count: int) -> float:
        if self._options["weight_decay"] != "evidence":
            return float(self._options["weight_decay"])
        # A unit prior variance to begin with.
        decay = self._memory.get("decay", error / count)
        if (factor := _cholesky(curvature, decay)) is not None and squared_norm > 0:
            determined = len(curvature) - decay * float(torch.cholesky_inverse(factor).trace())
            if 0 < determined < count:
                decay = determined / (count - determined) * error / squared_norm
        self._memory["decay"] = decay
        return decay


@torch.enable_grad()
def autograd_jacobian(closure: Callable[[], Tensor], parameters: list[Tensor]) -> Tensor:
    """d residuals / d parameters [R, q]. `J'v` is linear in v, so its derivative by v is J'."""
    residuals = closure().reshape(-1)
    probe = torch.zeros_like(residuals, requires_grad=True)
    pulled = flatten(
        torch.autograd.grad(residuals, parameters, probe, create_graph=True, materialize_grads=True)
    )
    columns = [
        torch.autograd.grad(pulled, probe, basis, retain_graph=True, is_grads_batched=True)[0]
        for basis in torch.diag(torch.ones_like(pulled)).split(_AUTOGRAD_COLUMNS)
    ]
    return torch.cat(columns).T


def _normal_equations(jacobian: Jacobian, residuals: Tensor) -> tuple[Tensor, Tensor]:
    """`J'J / R` and `J'r / R`, in float64 because the first squares the condition number."""
    curvature = gradient = residuals.new_zeros((), dtype=torch.float64)
    done = 0
    for block in [jacobian] if isinstance(jacobian, Tensor) else jacobian:
        block = block.reshape(-1, block.shape[-1]).double()
        curvature = curvature + block.T @ block
        gradient = gradient + residuals[done : done + len(block)].double() @ block
        done += len(block)
    if done != len(residuals):
        raise ValueError(f"The Jacobian has {done} rows, but there are {len(residuals)} residuals.")
    return curvature / done, gradient / done


def _cholesky(matrix: Tensor, shift: float) -> Tensor | None:
    """The factor of `matrix + shift I`, or None if rounding has made that indefinite."""
    shifted = matrix.clone()
    shifted.diagonal().add_(shift)
    factor, failed = torch.linalg.cholesky_ex(shifted)
    return None if failed else factor
