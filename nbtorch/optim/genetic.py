"""A genetic algorithm over real genes and bits, after Trigo Galdames (2011).

Parents are drawn in proportion to their rank. Uniform crossover favours the fitter of the two, every gene
may mutate, and the best individual always survives. The whole population is costed in one call.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from nbtorch.errors import ConfigError, check_count, check_flag, check_share
from nbtorch.parts import Part

_MUTATION_STEP = 0.1  # A tenth of the range in which the real genes start.


class Population(NamedTuple):
    """P individuals, the best first: `reals` [P, r], which start in [0, 1]; `bits` [P, b]; `costs` [P]."""

    reals: Tensor
    bits: Tensor
    costs: Tensor


Cost = Callable[[Tensor, Tensor], Tensor]
"""From the reals and bits of a population to its positive costs [P]."""


class Genetic(Part):
    """The settings of an evolution, and its two moves.

    Args:
        population: Individuals in each generation.
        generations: How many there are, unless the validation loss ends training sooner.
        crossover: The share of children with two parents. The others are copies of one.
        mutation: The chance that a gene mutates: a real takes a small step, and a bit is drawn anew.
        solve_weights: Whether output weights are solved by least squares, rather than evolved.
        penalise_size: Whether the cost is the Bayesian criterion, rather than the bare error.
    """

    kind = "genetic"

    def __init__(  # noqa: PLR0913 (released arguments)
        self,
        population: int = 50,
        generations: int = 150,
        crossover: float = 0.8,
        mutation: float = 0.04,
        solve_weights: bool = True,
        penalise_size: bool = True,
    ) -> None:
        check_count("genetic.population", population, least=2)
        check_count("genetic.generations", generations)
        if not isinstance(crossover, int | float) or not 0 <= crossover <= 1:
            raise ConfigError(f"genetic.crossover must be a number from 0 to 1, not {crossover!r}.")
        check_share("genetic.mutation", mutation)
        check_flag("genetic.solve_weights", solve_weights)
        check_flag("genetic.penalise_size", penalise_size)
        self.population = population
        self.generations = generations
        self.crossover = crossover
        self.mutation = mutation
        self.solve_weights = solve_weights
        self.penalise_size = penalise_size

    def first(self, cost: Cost, reals: int, odds: Tensor) -> Population:
        """A random population with so many `reals`, and bits that are set with the chances `odds` [b]."""
        genes = odds.new_empty(self.population, reals).uniform_()
        return _ranked(genes, odds.expand(self.population, -1).bernoulli().bool(), cost)

    def following(self, cost: Cost, population: Population, odds: Tensor) -> Population:
        """The next generation."""
        reals, bits, costs = population
        ranks = torch.arange(len(costs), 0, -1).to(costs)
        mother, father = ranks.multinomial(2 * len(costs), replacement=True).view(2, -1)
        from_mother = (costs[father] / (costs[mother] + costs[father])).nan_to_num(0.5)
        from_mother = from_mother.where(torch.rand_like(costs) < self.crossover, 1.0)[:, None]

        def happens(chance: Tensor | float, genes: Tensor) -> Tensor:
            return torch.rand_like(genes, dtype=costs.dtype) < chance

        new_reals = reals[mother].where(happens(from_mother, reals), reals[father])
        new_bits = bits[mother].where(happens(from_mother, bits), bits[father])
        new_reals += happens(self.mutation, reals) * _MUTATION_STEP * torch.randn_like(reals)
        new_bits = happens(odds, bits).where(happens(self.mutation, bits), new_bits)
        new_reals[0] = reals[0]
        new_bits[0] = bits[0]
        return _ranked(new_reals, new_bits, cost)


def _ranked(reals: Tensor, bits: Tensor, cost: Cost) -> Population:
    costs, order = cost(reals, bits).nan_to_num(torch.inf).sort(stable=True)
    return Population(reals[order], bits[order], costs)
