"""Batches cut from tensors in memory, which is several times faster than a row-wise DataLoader."""

from collections.abc import Callable, Iterator

import torch
from lightning import LightningDataModule, Trainer

from nbtorch.training.trainable import Batch, Round

_STEPS_PER_SLAB = 128
_EPOCHS_PER_ROUND = 25


class Minibatches(LightningDataModule):
    """Shuffled slabs of the training rows, shared out among the processes, and all validation rows."""

    def __init__(self, train: Batch, validation: Batch, batch_size: int, seed: int) -> None:
        super().__init__()
        self.train, self.validation = tuple(train), tuple(validation)
        self.batch_size, self.seed = batch_size, seed

    def train_dataloader(self) -> "_Slabs":
        return _Slabs(self, self.batch_size * _STEPS_PER_SLAB)

    def val_dataloader(self) -> "_Once":
        return _Once(lambda: self.validation)


class Rounds(LightningDataModule):
    """All rows, in their order. Each Lightning epoch is one `Round`, which validates as it goes."""

    def __init__(self, train: Batch, validation: Batch, max_epochs: int, seed: int) -> None:
        super().__init__()
        self.train, self.validation = tuple(train), tuple(validation)
        self.max_epochs, self.seed = max_epochs, seed
        self.count = -(-max_epochs // _EPOCHS_PER_ROUND)

    def train_dataloader(self) -> "_Once":
        return _Once(self._next_round)

    def _next_round(self) -> Round:
        assert self.trainer is not None
        _seed_epoch(self.seed, self.trainer)
        first = self.trainer.current_epoch * _EPOCHS_PER_ROUND
        return Round(self.train, self.validation, first, min(first + _EPOCHS_PER_ROUND, self.max_epochs))


class _Once:
    def __init__(self, make: Callable[[], Batch | Round]) -> None:
        self.make = make

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Batch | Round]:
        yield self.make()


class _Slabs:
    def __init__(self, data: Minibatches, slab_rows: int) -> None:
        assert data.trainer is not None
        self.data, self.trainer, self.slab_rows = data, data.trainer, slab_rows
        # Equal shares, or one process would wait for a gradient that never comes.
        self.rows = max(len(data.train[0]) // self.trainer.world_size, 1)

    def __len__(self) -> int:
        return -(-self.rows // self.slab_rows)

    def __iter__(self) -> Iterator[Batch]:
        seed, rank = _seed_epoch(self.data.seed, self.trainer), self.trainer.global_rank
        order = torch.randperm(len(self.data.train[0]), generator=torch.Generator().manual_seed(seed))
        for slab in order.roll(-rank * self.rows)[: self.rows].split(self.slab_rows):
            yield tuple(tensor.index_select(0, slab) for tensor in self.data.train)


def _seed_epoch(seed: int, trainer: Trainer) -> int:
    """Seed this process from the epoch alone, so that a resumed run continues exactly as an unbroken one.

    Returns:
        A seed that all processes share.
    """
    shared = seed * 1_000_003 + trainer.current_epoch
    # Seeding every kind of device takes milliseconds, so only a run on another device pays for it.
    reseed = (
        torch.default_generator.manual_seed
        if trainer.strategy.root_device.type == "cpu"
        else torch.manual_seed
    )
    reseed((shared * 1009 + trainer.global_rank) % 2**63)
    return shared % 2**63
