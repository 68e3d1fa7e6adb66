"""Optimiser steps that a model makes itself: the quick path of nbtorch's own fits, and Levenberg-Marquardt.

A Lightning step costs more than a small network's. So on the quick path one `training_step` takes a group of
batches and makes an optimiser step for each. Where each step needs all rows, it takes an `EpochGroup`.
"""

from typing import Any

import torch
from torch import Tensor

from nbtorch.optim.levenberg_marquardt import LevenbergMarquardt
from nbtorch.randomness import generator_snapshot
from nbtorch.training.recipe import Batch, EpochGroup


def step_through_batches(model: Any, group: Batch) -> Tensor:
    """A step on each batch of the group. Returns their mean loss."""
    counted = model.optimizers()
    *earlier, last = zip(*(tensor.split(model.recipe.batch_size) for tensor in group), strict=True)
    # Only the group's last step goes through Lightning's wrapper, which counts it.
    losses = [step(model, counted.optimizer, batch) for batch in earlier]
    return torch.stack([*losses, step(model, counted, last)]).mean()


def step_through_epochs(model: Any, data: EpochGroup) -> None:
    """A step, a validation and the callbacks for each epoch of the group."""
    from nbtorch.training.callbacks import EpochCallback

    trainer = model.trainer
    counted = model.optimizers()
    callbacks = [callback for callback in trainer.callbacks if isinstance(callback, EpochCallback)]
    for epoch in range(data.first, data.stop):
        values = {
            "loss/train": step(model, counted if epoch == data.first else counted.optimizer, data.train)
        }
        with torch.no_grad():
            values |= model.eval().validation_metrics(data.validation)
        model.train()
        for callback in callbacks:
            callback.on_epoch(trainer, epoch, {name: float(value) for name, value in values.items()})
        trainer.should_stop |= getattr(counted.optimizer, "converged", False)
        if trainer.should_stop:
            return


def step(model: Any, optimizer: Any, batch: Batch) -> Tensor:
    """One step of an optimiser, bare or in Lightning's wrapper. Returns the loss before it."""
    bare = getattr(optimizer, "optimizer", optimizer)
    if isinstance(bare, LevenbergMarquardt):
        model.eval()  # Residuals and Jacobian must be of one function, which dropout would not give.
        loss = optimizer.step(closure=lambda: model.residuals(batch), jacobian=lambda: model.jacobian(batch))
        model.train()
        return loss
    losses: list[Tensor] = []
    # A line search calls again, and needs the same random numbers each time. LMQN1 sees to that itself.
    rewind = generator_snapshot(model.device) if isinstance(bare, torch.optim.LBFGS) else None

    def evaluate() -> Tensor:
        if rewind:
            rewind()
        losses.append(model.backpropagate(batch))
        return losses[-1]

    optimizer.step(closure=evaluate)
    for config in model.trainer.lr_scheduler_configs:
        if config.interval == "step":
            config.scheduler.step()
    return losses[0]
