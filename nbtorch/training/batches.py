"""Batches cut from tensors in memory, which is several times faster than a row-wise DataLoader."""

import math
from collections.abc import Iterator
from typing import Self

import torch
from lightning import LightningDataModule, Trainer
from torch.utils.data import DataLoader

from nbtorch.randomness import seed_device
from nbtorch.training.recipe import Batch, EpochGroup, Recipe

# Enough work in a Lightning step to hide its overhead, and little enough to save progress often.
_BATCHES_PER_GROUP = 128
_EPOCHS_PER_GROUP = 25


class _Groups(LightningDataModule):
    """The rows of one fit. It is its own training loader."""

    trainer: Trainer

    def __init__(self, train: Batch, validation: Batch, recipe: Recipe, seed: int) -> None:
        super().__init__()
        self.train = tuple(train)
        self.validation = tuple(validation)
        self.recipe = recipe
        self.seed = seed

    def train_dataloader(self) -> Self:
        return self

    def val_dataloader(self) -> DataLoader:
        return DataLoader([self.validation], batch_size=None, generator=torch.Generator())  # type: ignore[arg-type]


class BatchGroups(_Groups):
    """Groups of batches of the shuffled training rows, shared out among the processes."""

    batches_per_group = _BATCHES_PER_GROUP

    def __len__(self) -> int:
        return len(self._split(torch.arange(len(self.train[0]))))

    def __iter__(self) -> Iterator[Batch]:
        generator = torch.Generator().manual_seed(_seed_epoch(self.seed, self.trainer))
        for group in self._split(torch.randperm(len(self.train[0]), generator=generator)):
            yield tuple(tensor.index_select(0, group) for tensor in self.train)

    def _split(self, order: torch.Tensor) -> tuple[torch.Tensor, ...]:
        # Equal shares, or one process would wait for a gradient that never comes.
        rows = max(len(order) // self.trainer.world_size, 1)
        share = order.roll(-self.trainer.global_rank * rows)[:rows]
        return share.split((self.recipe.batch_size or rows) * self.batches_per_group)


class SingleBatches(BatchGroups):
    """One batch for each Lightning step, as callbacks, loggers and the Trainer's own options expect."""

    batches_per_group = 1


class AllRows(_Groups):
    """All rows, in their order, as the one batch of each Lightning epoch."""

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Batch]:
        _seed_epoch(self.seed, self.trainer)
        yield self.train


class EpochGroups(_Groups):
    """All rows, in their order. Each Lightning epoch is one `EpochGroup`, which validates as it goes."""

    def count(self) -> int:
        """The number of Lightning epochs."""
        return math.ceil(self.recipe.max_epochs / _EPOCHS_PER_GROUP)

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[EpochGroup]:
        _seed_epoch(self.seed, self.trainer)
        first = self.trainer.current_epoch * _EPOCHS_PER_GROUP
        stop = min(first + _EPOCHS_PER_GROUP, self.recipe.max_epochs)
        yield EpochGroup(self.train, self.validation, first, stop)


def _seed_epoch(seed: int, trainer: Trainer) -> int:
    """Seed this process from the epoch alone, so that a resumed run continues exactly as an unbroken one.

    Returns:
        A seed that all processes share.
    """
    shared = seed * 1_000_003 + trainer.current_epoch
    seed_device((shared * 1009 + trainer.global_rank) % 2**63, trainer.strategy.root_device)
    return shared % 2**63
