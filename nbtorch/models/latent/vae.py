"""The variational autoencoder (Kingma and Welling, "Auto-encoding variational Bayes").

    mean, log v = encoder(x)                             [T, k] each
    z    = mean + exp(log v / 2) noise                   [T, k]
    KL   = sum(mean^2 + v - log v - 1) / 2
    loss = |x - decoder(z)|^2 + kl_weight KL

Scoring draws no noise: the code is the mean.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nbtorch.data.healthy import Healthy
from nbtorch.data.scaling import Scaling
from nbtorch.errors import check_positive, warn
from nbtorch.models.latent.bottleneck import Bottleneck
from nbtorch.training.trainable import Batch

_ACTIVE_VARIANCE = 0.01  # Burda, Grosse and Salakhutdinov, "Importance weighted autoencoders".


class VAE(Bottleneck):
    """An autoencoder whose latent code is pressed towards a standard normal.

    Args:
        latent, hidden, activation, scaling, bypass: As for `Autoencoder`.
        kl_weight: The weight of KL. A direction with less variance than half of it is left to the residual.

    Example:
        >>> import nbtorch
        >>> from nbtorch.datasets.simulators import cold_end
        >>> brief = nbtorch.Training(max_epochs=3)
        >>> monitor = nbtorch.Monitor(nbtorch.VAE(latent=2), training=brief).fit(cold_end(days=1))
        >>> monitor.model_.summary()["latent_units"]
        2
    """

    kind = "vae"
    outputs_per_unit = 2

    active_units_: int

    def __init__(  # noqa: PLR0913 (released arguments)
        self,
        latent: float | int = 0.9,
        hidden: Sequence[int] | None = None,
        activation: str = "elu",
        scaling: Scaling = "standard",
        bypass: bool = True,
        kl_weight: float = 0.1,
    ) -> None:
        super().__init__(latent, hidden, activation, scaling, bypass)
        check_positive("model.kl_weight", kl_weight)
        self.kl_weight = kl_weight

    def finish(self, healthy: Healthy) -> None:
        super().finish(healthy)
        with torch.no_grad():
            latent = self.encode(torch.cat(self.standardiser_(healthy.rows()), dim=1))
        self.active_units_ = int(_active_units(latent))
        if not self.active_units_:
            warn(
                "The VAE uses none of its latent units, so its Q only measures the distance from the mean. "
                "Lower model.kl_weight, or train for longer."
            )

    def loss(self, batch: Batch) -> Tensor:
        (rows,) = batch
        mean, log_variance = self.encoder_(rows).chunk(2, dim=1)
        deviation = (0.5 * log_variance).exp()
        error = self.error(rows, torch.addcmul(mean, deviation, self._noise(mean)))
        return (error.square().sum() + self.kl_weight * _kl(mean, log_variance)) / len(rows)

    def diagnostics(self, batch: Batch) -> dict[str, Tensor]:
        if self._trains_unlogged():
            return {}
        (rows,) = batch
        mean, log_variance = self.encoder_(rows).chunk(2, dim=1)
        return {
            "latent/kl": _kl(mean, log_variance) / len(rows),
            "latent/active_units": _active_units(mean).float(),
            "loss/reconstruction": self.error(rows, mean).square().sum() / len(rows),
        }

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"active_units": self.active_units_}

    def _linear_optimum(self, variances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Probabilistic PCA (Tipping and Bishop), whose noise variance is half the KL weight."""
        variances = variances.clamp(min=1e-6)
        signal = (1 - self.kl_weight / 2 / variances).clamp(min=1e-3, max=1 - 1e-6)
        return (signal / variances).sqrt(), (signal * variances).sqrt(), (-signal).log1p()

    def _noise(self, like: Tensor) -> Tensor:
        if self.training:
            return torch.randn_like(like, memory_format=torch.contiguous_format)
        # The same draw every epoch, so that validation losses differ by the weights alone.
        return torch.randn(like.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float32).to(
            like
        )


def _kl(mean: Tensor, log_variance: Tensor) -> Tensor:
    return 0.5 * (mean.square() + log_variance.exp() - 1 - log_variance).sum()


def _active_units(mean: Tensor) -> Tensor:
    return (mean.var(0, correction=0) > _ACTIVE_VARIANCE).sum()
