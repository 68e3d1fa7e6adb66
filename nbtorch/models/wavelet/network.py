"""The wavelet network, and the autoregression whose coefficients are wavelet networks.

After Trigo Galdames's thesis (2011). With the neurons phi of `basis.py`:

    network           y = c(x)                      c(x) = sum_k w_k sum_l link_kl psi_k(x_l)
    autoregression    y = sum_i c_i(x) x_i

Wavelets vanish far from their centres, so by default a linear term is added, which takes over out there.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from nbtorch.errors import check_choice, check_count, check_flag, check_not_negative
from nbtorch.models.base import Approximator, check_examples
from nbtorch.models.wavelet.basis import select_neurons
from nbtorch.models.wavelet.layer import WaveletLayer
from nbtorch.models.wavelet.search import Evolution, SeparableFit
from nbtorch.optim.genetic import Genetic
from nbtorch.parts import resolve
from nbtorch.training.trainable import Batch
from nbtorch.training.training import Training

METHODS = ("separable", "genetic", "gradient")
_VALUES_TO_SEARCH = 100_000
_ROWS_TO_SEARCH = (1000, 3000)
_SHAKE = 0.5  # In octaves of a scale, and in widths of a neuron.


class WaveletNetwork(WaveletLayer):
    """One layer of Mexican hats, each summed over the inputs that it is linked to.

    Args:
        units: The most neurons. Those that do not pay for their parameters stay unlinked.
        method: `separable` searches scales and centres, with the weights solved at each step. `gradient`
            trains them all together. Both take their links from a greedy selection, whereas `genetic`
            evolves links, inputs, scales and centres at once.
        bypass: Whether a linear function of the inputs is added.
        ridge: The penalty on the neurons' squared weights, wherever these are solved.
        genetic: The settings of the genetic algorithm.
    """

    kind = "wavelet"
    recipe = replace(Approximator.recipe, max_epochs=60, patience=8)

    def __init__(
        self,
        units: int = 10,
        method: str = "separable",
        bypass: bool = True,
        ridge: float = 1e-4,
        genetic: Genetic | Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        check_count("units", units)
        check_choice("method", method, METHODS)
        check_flag("bypass", bypass)
        check_not_negative("ridge", ridge)
        self.units = units
        self.method = method
        self.bypass = bypass
        self.ridge = ridge
        self.genetic = None if genetic is None else resolve(Genetic, genetic, "genetic")

    def initialise(self, inputs: Tensor, targets: Tensor) -> None:
        examples = self.examples(_thinned((inputs, targets)))
        neurons = select_neurons(examples, self.units, self.ridge)
        self.log_scales_ = nn.Parameter(neurons.log_scales)
        self.centres_ = nn.Parameter(neurons.centres)
        self.links_ = neurons.links.to(inputs.dtype)
        self.weights_ = nn.Parameter(self.solved(self.examples((inputs, targets)))[0])

    def fit(self, train: Batch, validation: Batch, training: Training | None = None) -> Self:
        training = training or Training()
        check_examples(train, validation)
        self.initialise(*train)
        sample = _thinned(train), _thinned(validation)
        if self.method == "gradient":
            training.run(self, train, validation, initialise=self._starts(train))
        elif self.method == "genetic":
            evolution = Evolution(self, self.genetic or Genetic())
            training.run(evolution, *sample, initialise=lambda: evolution.start(sample[0]))
        elif self.links_.any():
            training.run(SeparableFit(self), *sample, initialise=self._starts(train))
            with torch.no_grad():
                self.weights_.copy_(self.solved(self.examples(train))[0])
        return self.eval()

    def _starts(self, train: Batch) -> Callable[[], None]:
        """The selection draws nothing at random, so each restart shakes the neurons that it placed."""
        log_scales = self.log_scales_.detach().clone()
        centres = self.centres_.detach().clone()
        restarts = itertools.count()

        @torch.no_grad()
        def start() -> None:
            if next(restarts):
                self.log_scales_.copy_(log_scales + _SHAKE * torch.randn_like(log_scales))
                self.centres_.copy_(centres + _SHAKE * 2**log_scales * torch.randn_like(centres))
                self.weights_.copy_(self.solved(self.examples(train))[0])

        return start


class WaveletAutoregression(WaveletNetwork):
    """A regression on the inputs, whose every coefficient is a wavelet network of all of them.

    Args:
        units: The most neurons in each network.
        networks: How many of the first inputs get a network. With `bypass`, the constant has one too.
        method: See `WaveletNetwork`, as for the other settings.
    """

    kind = "wavelet_autoregression"

    def __init__(  # noqa: PLR0913 (released arguments)
        self,
        units: int = 3,
        networks: int = 8,
        method: str = "separable",
        bypass: bool = True,
        ridge: float = 1e-4,
        genetic: Genetic | Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(units, method, bypass, ridge, genetic)
        check_count("networks", networks)
        self.networks = networks

    def carriers(self, inputs: Tensor) -> Tensor:
        lags = inputs[..., : self.networks]
        return torch.cat([lags, super().carriers(inputs)], dim=-1) if self.bypass else lags


def _thinned(batch: Batch) -> Batch:
    """Enough rows to place a few wavelets, at random lest a stride fall in step with a season."""
    fewest, most = _ROWS_TO_SEARCH
    count = min(max(_VALUES_TO_SEARCH // batch[0].shape[1], fewest), most)
    rows = torch.randperm(len(batch[0]), generator=torch.Generator().manual_seed(0))[:count]
    return tuple(values[rows.sort().values] for values in batch)
