"""The confidence region: where a model of normal has authority, and how large its errors are there.

After A. Muñoz San Roque's thesis (1996). The units of the input density each carry a residual variance v_i,
and the local variance at the conditions x is their mean, weighted by the units' activations a_i:

    s^2(x) = sum_i a_i(x) v_i / sum_i a_i(x)

The thesis takes `v_i = sum_k a_i(x_k) e_k^2 / sum_k a_i(x_k)`. That smooths twice, which leaves the band too
wide where the process is quiet, so by default the v_i go on from there to the maximum of the likelihood.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, Self

import torch
from torch import Tensor

from nbtorch.errors import check_choice
from nbtorch.models.base import Explanation
from nbtorch.models.density import InputDensity, spread_rows
from nbtorch.parts import Module
from nbtorch.training.training import Training

_MOST_CELLS = 1_000_000
_ITERATIONS = 12
_WILDEST = 25.0  # A squared error counts for at most this many local variances.
_QUIETEST = 0.05**2  # The least local variance, as a share of the overall one.
_ROUNDING = 1e-20  # A scaled residual of less variance is rounding noise, which must not be magnified.


class ConfidenceRegion(Module):
    """Marks operating conditions unlike those of training, and scales residuals by their local size.

    Args:
        units: Gaussian units of the density. None takes 6 to 16, by the number of rows.
        unknown_rate: The share of the training rows that falls outside the region.
        min_width: The narrowest unit, in standard deviations of each condition.
        variance: How the local residual variance is fitted: by `likelihood`, as the thesis's `smoothed`
            mean, or as one `constant`. With `none` the residuals stay as the model scaled them.
    """

    kind = "region"

    density_: InputDensity
    residual_variances_: Tensor
    error_variances_: Tensor

    def __init__(
        self,
        units: int | None = None,
        unknown_rate: float = 0.02,
        min_width: float = 0.15,
        variance: Literal["likelihood", "smoothed", "constant", "none"] = "likelihood",
    ) -> None:
        super().__init__()
        check_choice("region.variance", variance, ("likelihood", "smoothed", "constant", "none"))
        self.units = units
        self.unknown_rate = unknown_rate
        self.min_width = min_width
        self.variance = variance
        self._new_density()  # Checks the other settings.

    @torch.no_grad()
    def fit(self, explanations: Sequence[Explanation], training: Training | None = None) -> Self:
        """Learn from a model's explanations of its training runs. The fit needs no optimiser and no seed."""
        residual = torch.cat(
            [e.residual if e.in_service is None else e.in_service for e in explanations]
        ).flatten(1)
        explained = residual.isfinite().any(1)
        conditions = torch.cat([_conditions(e) for e in explanations])[explained]
        self.density_ = self._new_density().fit(conditions)

        errors = torch.cat([e.observed - e.expected for e in explanations])
        width = residual.shape[1]
        rows = spread_rows(len(conditions), min(max(_MOST_CELLS // width, 1000), 30_000))
        kept = explained.nonzero()[rows, 0]
        squares = torch.cat([residual[kept], errors[kept]], dim=1).double().square()
        variances = self._unit_variances(self.density_.log_activations(conditions[rows]), squares)
        scaled = variances[:, :width]
        physical = variances[:, width:]
        self.residual_variances_ = torch.where(scaled.amax(0) > _ROUNDING, scaled, 1.0)
        resolution = 1e-9 * torch.cat([e.observed for e in explanations]).abs().nanmean(0).nan_to_num()
        self.error_variances_ = physical.maximum(resolution.clamp(min=1e-12).square())
        return self

    def forward(self, explanation: Explanation) -> tuple[Explanation, dict[str, Tensor]]:
        """The explanation with its residual in local deviations and its `spread`; the density's columns."""
        conditions = _conditions(explanation)
        residual = explanation.residual
        activations = self.density_.log_activations(conditions)
        shares = activations.softmax(1)
        if self.variance != "none":
            scale = (shares @ self.residual_variances_).sqrt().reshape(-1, *residual.shape[1:])
            residual = residual / scale.to(residual.dtype)
        local = replace(explanation, residual=residual, spread=(shares @ self.error_variances_).sqrt())
        return local, self.density_(conditions, activations)

    def _new_density(self) -> InputDensity:
        return InputDensity(self.units, self.unknown_rate, self.min_width)

    def _unit_variances(self, log_activations: Tensor, squares: Tensor) -> Tensor:
        """Each unit's error variance [h, n], from log activations [N, h] and squared errors [N, n]."""
        present = squares.isfinite().to(squares.dtype)
        squares = squares.nan_to_num(0.0, 0.0)
        overall = squares.sum(0) / present.sum(0).clamp(min=1)
        if self.variance in ("constant", "none"):
            return overall.repeat(log_activations.shape[1], 1)
        squares = squares / overall.clamp(min=1e-300)
        weights = log_activations.softmax(0).T
        relative = ((weights @ squares + 1e-9) / (weights @ present + 1e-9)).clamp(min=_QUIETEST)
        if self.variance == "likelihood":
            relative = _likeliest(relative, log_activations.softmax(1), squares, present)
        return relative * overall


def _conditions(explanation: Explanation) -> Tensor:
    if explanation.conditions is None:
        raise ValueError("A confidence region needs an explanation with conditions.")
    return explanation.conditions.double()


def _likeliest(variances: Tensor, shares: Tensor, squares: Tensor, present: Tensor) -> Tensor:
    """Climb the Gaussian likelihood from `variances` [h, n], then shrink what is only chance."""
    for _ in range(_ITERATIONS):
        precision = present / (shares @ variances)
        ratios = (squares * precision).clamp(max=_WILDEST)
        step = (shares.T @ (ratios * precision) + 1e-9) / (shares.T @ precision + 1e-9)
        variances = (variances * step).clamp(min=_QUIETEST)

    # James and Stein's shrinkage of the log variances, so that even noise keeps an even band. Their sampling
    # variance is that of the ratios, raised by the ratios' autocorrelation.
    centred = (ratios - 1) * present
    power = centred.square().sum(0).clamp(min=1e-9)
    persistence = ((centred[1:] * centred[:-1]).sum(0) / power).clamp(0, 0.98)
    noise = power / present.sum(0).clamp(min=1) * (1 + persistence) / (1 - persistence)
    support = shares.square().T @ present + 1e-9  # A row that units share tells less about each.
    chance = noise / support
    weights = support / support.sum(0)
    centre = (weights * variances.log()).sum(0)
    differences = variances.log() - centre
    real = (weights * (differences.square() - chance)).sum(0).clamp(min=0)
    variances = (centre + differences * real / (real + chance)).exp()

    level = (squares / (shares @ variances)).clamp(max=_WILDEST).sum(0) / present.sum(0).clamp(min=1)
    return (variances * level).clamp(min=_QUIETEST)
