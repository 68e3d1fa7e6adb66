"""What a model needs to know of the loaders and the options of a user's Trainer."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.utils.data import RandomSampler, SubsetRandomSampler, WeightedRandomSampler

from nbtorch.errors import DataError
from nbtorch.randomness import borrowed_generators
from nbtorch.training.recipe import Batch

if TYPE_CHECKING:
    from lightning import Trainer

_MOST_VALUES = 20_000_000  # Ample for scales and sizes, and an end to a loader that has none.


def as_batch(batch: Any) -> Batch:
    """What a loader gave, as a tuple of tensors."""
    tensors = (batch,) if isinstance(batch, Tensor) else batch
    if not (isinstance(tensors, list | tuple) and tensors and all(isinstance(t, Tensor) for t in tensors)):
        raise DataError(
            f"A batch must be a tensor or a tuple of tensors, not {batch!r:.60}. Use a TensorDataset, or "
            "nbtorch.HealthyDataModule."
        )
    return tuple(tensors)


def training_loader(trainer: "Trainer") -> Any:
    """The loader as the user gave it, before DDP shares it out: every process must see the same data."""
    return trainer.fit_loop._data_source.dataloader()


def leading_batches(trainer: "Trainer") -> list[Batch]:
    """The training batches of one epoch, or the first of them if there are very many."""
    loader = training_loader(trainer)
    if isinstance(loader, Iterator):
        raise DataError(
            "The training data are read once for their sizes. Give a DataLoader, not an iterator."
        )
    batches = []
    values = 0
    with borrowed_generators():
        torch.default_generator.manual_seed(0)  # Shuffled alike in every process.
        for batch in loader:
            batches.append(as_batch(batch))
            values += sum(tensor.numel() for tensor in batches[-1])
            if values > _MOST_VALUES:
                break
    if not batches:
        raise DataError("The training loader gives no batches.")
    return batches


def shuffles(trainer: "Trainer") -> bool:
    """Whether the training loader is known to draw its examples in a random order."""
    sampler = getattr(training_loader(trainer), "sampler", None)
    return isinstance(sampler, RandomSampler | SubsetRandomSampler | WeightedRandomSampler)


def unsuited_to_searches(trainer: "Trainer") -> str | None:
    """What keeps an optimiser from comparing exact losses of all the rows, if anything does."""
    from lightning.fabric.utilities.data import sized_len

    if sized_len(training_loader(trainer)) != 1:
        return "minibatches"
    reasons = {
        "gradient clipping": bool(trainer.gradient_clip_val),
        "gradient accumulation": trainer.accumulate_grad_batches != 1,
        "mixed precision": "mixed" in trainer.precision,
        "several processes": trainer.world_size > 1,
    }
    return next((reason for reason, applies in reasons.items() if applies), None)
