"""The batches of a user's plain DataLoader, read as sensors and inputs."""

from typing import Any

import torch
from torch import Tensor

from nbtorch.data.healthy import Healthy
from nbtorch.errors import DataError
from nbtorch.training.recipe import Batch


def joined(batch: Batch) -> Tensor:
    """The sensors and then the inputs, from a loader's `(columns,)` or `(inputs, sensors)`."""
    first = batch[0]
    last = batch[-1]
    are_readings = all(part.is_floating_point() and part.ndim in (2, 3) for part in batch)
    if len(batch) > 2 or not are_readings or first.shape[:-1] != last.shape[:-1]:
        shapes = " and ".join(f"{list(part.shape)} of {part.dtype}" for part in batch)
        raise DataError(
            "A batch must hold float rows [batch, columns] or windows [batch, time, columns], alone or as "
            f"(inputs, sensors), but it holds {shapes}."
        )
    return first if _has_no_inputs(batch) else torch.cat([last, first], -1)


def _has_no_inputs(batch: Batch) -> bool:
    """An autoencoder's loader often gives the rows twice, as input and as target."""
    first = batch[0]
    last = batch[-1]
    return first is last or (first.shape == last.shape and torch.equal(first.nan_to_num(), last.nan_to_num()))


def unnamed_record(batches: list[Batch]) -> Healthy:
    """What a plain loader gave, with its columns named by position."""
    pieces = [joined(batch).double().cpu() for batch in batches]
    runs = [torch.cat(pieces)] if pieces[0].ndim == 2 else [run for piece in pieces for run in piece]
    names = [str(position) for position in range(pieces[0].shape[-1])]
    sensors = batches[0][-1].shape[-1]
    return Healthy(runs, names[:sensors], names[sensors:])


def facts_of(healthy: Healthy, has_names: bool) -> dict[str, Any]:
    """What a monitor checks before it takes over a model that was trained on `healthy`."""
    facts = {"sensors": healthy.sensors, "inputs": healthy.inputs, "has_names": has_names}
    return facts | {"last_row": healthy.runs[-1][-1].clone()}
