"""Two ways to train a wavelet model that lean on its being linear in the weights.

Each is a Lightning module around the model, and so has the usual curves, stopping and choice of device.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from nbtorch.models.wavelet.basis import Neurons, input_range, size_penalty
from nbtorch.models.wavelet.layer import WaveletLayer
from nbtorch.optim.genetic import Genetic, Population
from nbtorch.training.optimizers import build_optimizer
from nbtorch.training.trainable import Batch, Recipe, Trainable

_ACTIVE_NEURONS = 6
_KEPT_INPUTS = 0.7
_OCTAVES = 3


class SeparableFit(Trainable):
    """Separable least squares: the optimiser moves scales and centres, and the weights follow by a solve."""

    recipe = Recipe(optimizer="lmqn1", max_epochs=60, batch_size=None, patience=12)

    def __init__(self, network: WaveletLayer) -> None:
        super().__init__()
        self.network = network

    def configure_optimizers(self) -> torch.optim.Optimizer:
        shapes = [self.network.log_scales_, self.network.centres_]
        return build_optimizer(self.recipe.optimizer, shapes, self.recipe.optimizer_options)

    def loss(self, batch: Batch) -> Tensor:
        if not self.training:
            return self.network.loss(batch)
        weights, cost = self.network.solved(self.network.examples(batch))
        self.network.weights_.data = weights.contiguous()
        return cost


class Evolution(Trainable):
    """The genetic algorithm. An epoch is a generation, after which the model is its best individual.

    A chromosome's reals are every neuron's scale, centre and (unless solved) weights. Its bits say which
    inputs each neuron reads, which neurons reach the output, and which inputs exist at all.
    """

    reals_: Tensor
    bits_: Tensor
    costs_: Tensor
    odds_: Tensor
    rows_: Tensor

    def __init__(self, network: WaveletLayer, genetic: Genetic) -> None:
        super().__init__()
        self.network = network
        self.genetic = genetic
        generations = genetic.generations
        self.recipe = Recipe(optimizer="lmqn1", max_epochs=generations, batch_size=None, patience=generations)

    def start(self, train: Batch) -> None:
        """Draw the first generation, with few links, as most of the possible ones are useless."""
        self.rows_ = torch.cat(list(train), dim=1)
        links = self.network.links_
        neurons = links[..., 0].numel()
        inputs = links.shape[-1]
        odds = [min(1 / inputs, 0.5), min(_ACTIVE_NEURONS / neurons, 0.7), _KEPT_INPUTS]
        self.odds_ = links.new_tensor(odds).repeat_interleave(torch.tensor([links.numel(), neurons, inputs]))
        genes = neurons * (2 if self.genetic.solve_weights else 2 + train[1].shape[1])
        self._adopt(self.genetic.first(self._costs, genes, self.odds_))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return _Generations(self)

    def loss(self, batch: Batch) -> Tensor:
        # The training curve is the best individual's cost. Its gradient is asked for, but leads nowhere.
        return self.costs_[0].clone().requires_grad_() if self.training else self.network.loss(batch)

    @torch.no_grad()
    def breed(self) -> None:
        """Go on by one generation."""
        population = Population(self.reals_, self.bits_, self.costs_)
        self._adopt(self.genetic.following(self._costs, population, self.odds_))

    @torch.no_grad()
    def _adopt(self, population: Population) -> None:
        self.reals_, self.bits_, self.costs_ = population
        neurons, weights, _ = self._express(population.reals[:1], population.bits[:1])
        network = self.network
        held = (network.log_scales_, network.centres_, network.links_, network.weights_)
        for values, best in zip(held, (*neurons, weights), strict=True):
            values.copy_(best[0])

    def _costs(self, reals: Tensor, bits: Tensor) -> Tensor:
        return self._express(reals, bits)[2]

    def _express(self, reals: Tensor, bits: Tensor) -> tuple[Neurons, Tensor, Tensor]:
        """The neurons, weights [P, m, f] and costs [P] of a whole population, in one pass."""
        network = self.network
        shape = self.network.links_.shape
        examples = network.examples(self.rows_.tensor_split([shape[-1]], dim=1))
        low, width = (values.mean() for values in input_range(examples.inputs))
        genes = reals.unflatten(1, (-1, *shape[:2]))
        links, is_active, is_kept = bits.split([shape.numel(), shape[:2].numel(), shape[-1]], dim=1)
        has_carrier = network.carriers(is_kept.to(reals.dtype)).bool()
        is_active = is_active.view(-1, *shape[:2]) & has_carrier[..., None]
        links = links.reshape(-1, *shape) & is_active[..., None] & is_kept[:, None, None]
        neurons = Neurons((width / 2).log2() - _OCTAVES * genes[:, 0], low + width * genes[:, 1], links)

        in_bypass = torch.nn.functional.pad(is_kept, (0, 1), value=True)[:, : len(examples.linear)]
        examples = examples._replace(linear=examples.linear * in_bypass[..., None])
        evolved = None if self.genetic.solve_weights else 2 * genes[:, 2:].flatten(2) - 1
        weights, costs = examples.solve(neurons, network.ridge, evolved)
        if self.genetic.penalise_size:
            parameters = links.sum((1, 2, 3)) + 2 * links.any(-1).sum((1, 2)) + in_bypass.sum(1)
            costs = costs * size_penalty(parameters, len(self.rows_))
        return neurons, weights, costs


class _Generations(torch.optim.Optimizer):
    """Lets Lightning take a generation for a step."""

    def __init__(self, evolution: Evolution) -> None:
        super().__init__(evolution.parameters(), {})
        self.evolution = evolution

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        self.evolution.breed()
        return loss
