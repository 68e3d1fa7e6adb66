"""What the latent models see of a row: scaled, complete, and rid of what the inputs explain linearly."""

from typing import Self

import torch
from torch import Tensor

from nbtorch.data.healthy import Healthy
from nbtorch.data.scaling import Scaler, Scaling
from nbtorch.errors import DataError, listed
from nbtorch.numerics.gaussian import JointGaussian
from nbtorch.parts import Module

_LEAST_REMAINDER = 1e-5  # A smaller share of a sensor's deviation is rounding.


class Standardiser(Module):
    """Turns physical rows [T, m + c] into sensors [T, m] and inputs [T, c] on the model's scale, and back.

    Args:
        scaling: How the sensors are scaled, once the inputs' share is taken out.

    Attributes:
        varies_: [m] False for a sensor that is constant, or that the inputs fix exactly.
    """

    physical_: Scaler
    gaussian_: JointGaussian
    gains_: Tensor
    remainder_: Scaler
    varies_: Tensor

    def __init__(self, scaling: Scaling = "standard") -> None:
        super().__init__()
        self.scaling = scaling

    def fit(self, rows: Tensor, sensors: int) -> Self:
        """Learn from `rows`, whose first `sensors` columns are judged."""
        self.physical_ = Scaler().fit(rows)
        scaled = self.physical_(rows)
        self.gaussian_ = JointGaussian().fit(scaled)
        scaled = self.gaussian_.fill(scaled)
        judged = scaled[:, :sensors]
        inputs = scaled[:, sensors:]
        self.gains_ = inputs.new_zeros(0, sensors)
        if inputs.shape[1]:
            spread = JointGaussian().fit(inputs)
            self.gains_ = spread.whitener_ @ (spread.whiten(inputs).T @ judged) / (len(rows) - 1)
        remainder = judged - inputs @ self.gains_
        self.varies_ = remainder.std(0) > _LEAST_REMAINDER
        self.remainder_ = Scaler(self.scaling).fit(remainder * self.varies_)
        return self

    def forward(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        scaled = self.gaussian_.fill(self.physical_(rows))
        judged = scaled[:, : len(self.varies_)]
        inputs = scaled[:, len(self.varies_) :]
        if len(self.gains_):
            judged = judged - inputs @ self.gains_
        return self.remainder_(judged), inputs

    def reconstruction_contributions(self, rows: Tensor, chosen: Tensor | slice) -> Tensor:
        """The log-likelihood that each sensor alone is at fault, by the plain correlations.

        Shape: [chosen rows, m].

        A model spreads one sensor's error over the residuals of many, so this names it more surely.
        """
        return self.gaussian_.reconstruction_contributions(self.physical_(rows[chosen]))[
            :, : len(self.varies_)
        ]

    def inverse(self, sensors: Tensor, inputs: Tensor) -> Tensor:
        """The sensors [T, m] in physical units."""
        judged = self.remainder_.inverse(sensors)
        count = len(self.varies_)
        if len(self.gains_):
            judged = judged + inputs @ self.gains_
        return judged.mul_(self.physical_.scale_[:count]).add_(self.physical_.offset_[:count])


def usable_rows(healthy: Healthy) -> Tensor:
    """Which rows [N] of the record hold a sensor's reading. Raises unless every column can be learned."""
    present = ~healthy.rows().isnan()
    usable = present[:, : len(healthy.sensors)].any(1)
    counts = zip(healthy.sensors + healthy.inputs, present[usable].sum(0).tolist(), strict=True)
    if scarce := [name for name, count in counts if count < 3]:
        raise DataError(
            f"There are almost no readings of {listed(scarce)} in the rows to fit on; the end of the record "
            "is kept for the limits. Leave these columns out, or train on a period that has them."
        )
    return usable


def principal_axes(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The variances [d], largest first, and the axes [d, d], as columns, of complete `rows` [N, d]."""
    variances, axes = torch.linalg.eigh(torch.atleast_2d(rows.T.cov()))
    return variances.flip(0).clamp(min=0), axes.flip(1)


def axes_for_share(variances: Tensor, share: float) -> int:
    """The fewest principal axes that hold `share` of the variance, leaving one for the residual if it can."""
    rank = int((variances > 1e-10 * variances[0]).sum())
    needed = int((variances.cumsum(0) < share * variances.sum()).sum()) + 1
    return max(min(needed, rank, len(variances) - 1), 1)
