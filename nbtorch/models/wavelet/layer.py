"""What a wavelet model computes, however it was trained."""

import torch
from torch import Tensor, nn

from nbtorch.models.base import Approximator
from nbtorch.models.wavelet.basis import Examples, Neurons, wavelet
from nbtorch.training.trainable import Batch


class WaveletLayer(Approximator):
    """The weighted sum of the neurons of `basis.py`, and of the inputs that bypass them.

    Attributes:
        log_scales_: [n, k] for n networks of k neurons.
        centres_: [n, k]
        links_: [n, k, p] 1 where a neuron reads an input.
        weights_: [m, n k], followed by the bypass's [m, p] and its constant.
    """

    bypass: bool
    ridge: float
    log_scales_: nn.Parameter
    centres_: nn.Parameter
    links_: Tensor
    weights_: nn.Parameter

    def carriers(self, inputs: Tensor) -> Tensor:
        """What the output of each network is multiplied by. Shape: [..., n]."""
        return torch.ones_like(inputs[..., :1])

    def forward(self, inputs: Tensor) -> Tensor:
        bumps = wavelet(inputs[..., None, None, :], self.log_scales_[..., None], self.centres_[..., None])
        features = ((bumps * self.links_).sum(-1) * self.carriers(inputs)[..., None]).flatten(-2)
        return torch.cat([features, self._linear(inputs)], dim=-1) @ self.weights_.T

    def examples(self, batch: Batch) -> Examples:
        """`(inputs, targets)` laid out for the solvers."""
        inputs, targets = batch
        return Examples(
            *(v.T.contiguous() for v in (inputs, self.carriers(inputs), targets, self._linear(inputs)))
        )

    def solved(self, examples: Examples) -> tuple[Tensor, Tensor]:
        """The best weights for the present neurons, and their cost."""
        return examples.solve(Neurons(self.log_scales_, self.centres_, self.links_), self.ridge)

    def inputs_used(self) -> Tensor:
        """Whether each input bears on the output. Shape: [p]."""
        probes = torch.linspace(-2, 2, 8).to(self.links_)[:, None].expand(-1, self.links_.shape[-1])
        return self.input_jacobian(probes).flatten(0, 1).any(0)

    def _linear(self, inputs: Tensor) -> Tensor:
        return (
            torch.cat([inputs, torch.ones_like(inputs[..., :1])], dim=-1) if self.bypass else inputs[..., :0]
        )
