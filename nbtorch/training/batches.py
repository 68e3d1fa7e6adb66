"""Batches cut from tensors in memory, which is several times faster than a row-wise DataLoader."""

from collections.abc import Iterator

import torch
from lightning import LightningDataModule

from nbtorch.training.trainable import Batch

_STEPS_PER_SLAB = 128


class TensorData(LightningDataModule):
    """Shuffled slabs of the training rows, shared out among the processes, and all validation rows."""

    def __init__(self, train: Batch, validation: Batch, batch_size: int | None, seed: int) -> None:
        super().__init__()
        self.train, self.validation, self.batch_size, self.seed = (
            tuple(train),
            tuple(validation),
            batch_size,
            seed,
        )

    def train_dataloader(self) -> "_Slabs | _Whole":
        return (
            _Whole(self.train) if self.batch_size is None else _Slabs(self, self.batch_size * _STEPS_PER_SLAB)
        )

    def val_dataloader(self) -> "_Whole":
        return _Whole(self.validation)


class _Whole:
    def __init__(self, batch: Batch) -> None:
        self.batch = batch

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Batch]:
        yield self.batch


class _Slabs:
    def __init__(self, data: TensorData, slab_rows: int) -> None:
        assert data.trainer is not None
        self.data, self.trainer, self.slab_rows = data, data.trainer, slab_rows
        # Equal shares, or one process would wait for a gradient that never comes.
        self.rows = max(len(data.train[0]) // self.trainer.world_size, 1)

    def __len__(self) -> int:
        return -(-self.rows // self.slab_rows)

    def __iter__(self) -> Iterator[Batch]:
        # Randomness depends on the epoch alone, so a resumed run continues exactly as an unbroken one.
        seed = self.data.seed * 1_000_003 + self.trainer.current_epoch
        rank = self.trainer.global_rank
        torch.manual_seed(seed * 1009 + rank)
        order = torch.randperm(len(self.data.train[0]), generator=torch.Generator().manual_seed(seed))
        for slab in order.roll(-rank * self.rows)[: self.rows].split(self.slab_rows):
            yield tuple(tensor.index_select(0, slab) for tensor in self.data.train)
