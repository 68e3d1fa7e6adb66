"""Hotelling's T2: how far a row lies from the centre of a model's latent space.

    T2 = (h - mean h)' cov(h)^-1 (h - mean h)

Contributions follow Alcala and Qin, "Reconstruction-based contribution for process monitoring": a sensor
counts by how much T2 would fall if it alone were corrected. That is its squared gradient over the healthy
mean of the same.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from nbtorch.detection.statistics.base import Reading, Statistic
from nbtorch.detection.statistics.shares import share_out
from nbtorch.errors import ConfigError, DataError
from nbtorch.models.base import Explanation
from nbtorch.numerics.gaussian import JointGaussian
from nbtorch.parts import State


class T2(Statistic):
    """The squared Mahalanobis distance of the latent coordinates."""

    kind = "t2"

    gaussian_: JointGaussian
    usual_pull_: Tensor

    def fit(self, healthy: list[Explanation]) -> None:
        self.gaussian_ = JointGaussian().fit(torch.cat([_latent(run)[0] for run in healthy]))
        usual = torch.cat([self._pull(run) for run in healthy]).nanmean(0).nan_to_num()
        # The addition keeps a sensor that hardly enters the latent space from being blamed by chance.
        self.usual_pull_ = (usual + 0.05 * usual.median()).clamp(min=1e-12)

    def forward(self, explanation: Explanation, state: State) -> tuple[Reading, State]:
        value = self.gaussian_.whiten(_latent(explanation)[0]).square().sum(1)
        return Reading(value, lambda: share_out(value, self._pull(explanation) / self.usual_pull_)), state

    def parametric_limit(self, rate: float) -> float:
        """`k (n^2 - 1) / (n (n - k))` times the quantile of F(k, n - k), for a new row."""
        from scipy.special import fdtri

        rows = self.gaussian_.rows_
        width = len(self.gaussian_.mean_)
        if rows <= width:
            raise DataError(
                f"The F limit of T2 needs more rows than its {width} dimensions, and there are {rows}. "
                "Use limit=held_out, or a longer record."
            )
        return float(width * (rows**2 - 1) / (rows * (rows - width)) * fdtri(width, rows - width, 1 - rate))

    def _pull(self, explanation: Explanation) -> Tensor:
        """The squared gradient of T2 / 2 in each sensor. Shape: [T, m]."""
        latent, attribute = _latent(explanation)
        return attribute(self.gaussian_.whiten(latent) @ self.gaussian_.whitener_.T).square()


def _latent(explanation: Explanation) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    if explanation.latent is None or explanation.attribute is None:
        raise ConfigError(
            "t2 needs a model with a latent space: pca, autoencoder or vae. "
            "With this model use statistics=[{kind:q,weighted:true}], the same distance on its residual."
        )
    return explanation.latent, explanation.attribute
