"""The Lightning module that every model builds on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import torch
from lightning import LightningModule
from torch import Tensor

from nbtorch.parts import Module
from nbtorch.training.optimizers import build_optimizer

Batch: TypeAlias = Sequence[Tensor]
"""Tensors that share their first dimension, such as `(inputs, targets)`."""


@dataclass(frozen=True)
class Recipe:
    """How a model likes to be optimised. A `Training` overrides any part of it.

    Attributes:
        optimizer: The optimiser's name.
        optimizer_options: Its keyword arguments.
        max_epochs: The most passes over the data.
        batch_size: Rows a step, or None for all of them, in their given order.
        patience: Epochs without a better validation loss before stopping.
    """

    optimizer: str = "adam"
    optimizer_options: Mapping[str, Any] = field(default_factory=dict)
    max_epochs: int = 200
    batch_size: int | None = 256
    patience: int = 20


class Trainable(Module, LightningModule):
    """A model that says what its `loss` is, and leaves the optimising to this class.

    A Lightning step costs more than a small network's, so one `training_step` takes a slab of rows and
    makes an optimiser step for each `recipe.batch_size` of them.
    """

    recipe: Recipe = Recipe()

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False

    def loss(self, batch: Batch) -> Tensor:
        """The scalar to minimise. In evaluation mode it must be deterministic."""
        raise NotImplementedError(f"{type(self).__name__} is not fitted by gradient.")

    def diagnostics(self, batch: Batch) -> dict[str, Tensor]:
        """Further scalars for TensorBoard, measured on the validation rows."""
        return {}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        return build_optimizer(self.recipe.optimizer, parameters, self.recipe.optimizer_options)

    def training_step(self, batch: Batch, batch_index: int) -> None:
        counted: Any = self.optimizers()
        size = self.recipe.batch_size or len(batch[0])
        minibatches = list(zip(*(tensor.split(size) for tensor in batch), strict=True))
        losses: list[Tensor] = []
        for minibatch in minibatches:
            # Only the slab's last step goes through Lightning's wrapper, which counts it.
            optimizer = counted if minibatch is minibatches[-1] else counted.optimizer
            optimizer.step(closure=self._closure(counted.optimizer, minibatch, losses))
        self.log(
            "loss/train", torch.stack(losses).mean(), on_step=False, on_epoch=True, batch_size=len(batch[0])
        )

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        values = {"loss/validation": self.loss(batch)} | self.diagnostics(batch)
        self.log_dict(values, batch_size=len(batch[0]))

    def _closure(
        self, optimizer: torch.optim.Optimizer, batch: Batch, losses: list[Tensor]
    ) -> Callable[[], Tensor]:
        backward = self.manual_backward if self.trainer.world_size > 1 else Tensor.backward
        recorded = len(losses)

        def evaluate() -> Tensor:
            optimizer.zero_grad()
            loss = self.loss(batch)
            backward(loss)
            if len(losses) == recorded:  # A line search calls again, at trial points.
                losses.append(loss.detach())
            return loss

        return evaluate
