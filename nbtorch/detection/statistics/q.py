"""Q, the squared prediction error: how much of a row a model leaves unexplained.

    plain       Q = e' e
    weighted    Q = (e - mean e)' cov(e)^-1 (e - mean e)

The weighted form sees a small error in a direction that is usually quiet. It is shared out by how likely each
sensor alone is to be at fault, which the model says if it can. A missing residual adds nothing to either.
"""

import torch
from torch import Tensor

from nbtorch.detection.statistics.base import Reading, Statistic
from nbtorch.detection.statistics.shares import share_out
from nbtorch.errors import check_flag
from nbtorch.models.base import Explanation
from nbtorch.numerics.gaussian import JointGaussian
from nbtorch.parts import State


class Q(Statistic):
    """The size of any model's residual.

    Args:
        weighted: Whether to weigh the residual by its inverse healthy covariance.
    """

    kind = "q"

    gaussian_: JointGaussian
    mean_: float
    variance_: float

    def __init__(self, weighted: bool = False) -> None:
        super().__init__()
        check_flag("weighted", weighted)
        self.weighted = weighted

    def fit(self, healthy: list[Explanation]) -> None:
        if self.weighted:
            self.gaussian_ = JointGaussian().fit(torch.cat([run.residual.flatten(1) for run in healthy]))
        values = torch.cat([self(run, {})[0].value for run in healthy])
        values = values[values.isfinite()]
        self.mean_ = float(values.mean())
        self.variance_ = float(values.var())

    def forward(self, explanation: Explanation, state: State) -> tuple[Reading, State]:
        residual = explanation.residual
        missing = residual.isnan()
        unscored = missing.flatten(1).all(1)
        if not self.weighted:
            squares = residual.masked_fill(missing, 0.0).square().sum(1)
            return Reading(squares.sum(1).masked_fill(unscored, torch.nan), lambda: squares), state

        white = self.gaussian_.whiten(self.gaussian_.fill(residual.flatten(1)))
        value = white.square().sum(1).masked_fill(unscored, torch.nan)

        def contributions() -> Tensor:
            if explanation.reconstruction is not None:
                return share_out(value, explanation.reconstruction(slice(None)))
            each = self.gaussian_.reconstruction_contributions(residual.flatten(1))
            return share_out(value, each.view_as(residual).sum(1))

        return Reading(value, contributions), state

    def parametric_limit(self, rate: float) -> float:
        return box_limit(self.mean_, self.variance_, rate)


def box_limit(mean: float, variance: float, rate: float) -> float:
    """What Box's `g chi2(h)` of this mean and variance exceeds at `rate`."""
    from scipy.special import chdtri

    return float(variance / (2 * mean) * chdtri(2 * mean**2 / variance, rate)) if variance > 0 else mean
