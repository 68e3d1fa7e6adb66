"""The autoencoder: healthy rows lie near a curved surface.

    loss = |x - decoder(encoder(x))|^2

It is PCA with networks in place of the loadings (Kramer, "Nonlinear principal component analysis using
autoassociative neural networks").
"""

from torch import Tensor

from nbtorch.models.latent.bottleneck import Bottleneck
from nbtorch.training.trainable import Batch


class Autoencoder(Bottleneck):
    """A network that reproduces a row through a narrow layer.

    Args:
        latent: Units in that layer: a count, or as many as PCA needs for this share of the variance.
        hidden: The widths of the encoder's layers, which the decoder mirrors. None sizes one from the data.
        activation: `elu`, `sigmoid` or `tanh`.
        scaling: `standard` or `minmax`.
        bypass: Whether a linear path, started at the principal axes, runs beside the layers.

    Example:
        >>> import nbtorch
        >>> from nbtorch.datasets.simulators import cold_end
        >>> brief = nbtorch.Training(max_epochs=3)
        >>> model = nbtorch.Autoencoder(latent=2, hidden=[8])
        >>> nbtorch.Monitor(model, training=brief).fit(cold_end(days=1)).model_.summary()
        {'latent_units': 2, 'hidden_units': [8]}
    """

    kind = "autoencoder"

    def loss(self, batch: Batch) -> Tensor:
        (rows,) = batch
        return self.error(rows, self.encode(rows)).square().sum() / len(rows)
