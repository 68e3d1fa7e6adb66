"""The Lightning module that every model builds on."""

import io
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, Literal, Self

import torch
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from nbtorch import checkpoint
from nbtorch.errors import CheckpointError, ConfigError, NotFittedError, check_choice
from nbtorch.optim.levenberg_marquardt import Jacobian, LevenbergMarquardt
from nbtorch.parts import Module
from nbtorch.randomness import generator_snapshot
from nbtorch.training import scoring_only, stepping
from nbtorch.training.loaders import as_batch, unsuited_to_searches
from nbtorch.training.optimizers import OPTIMIZERS, SEARCHING, build_optimizer
from nbtorch.training.recipe import Batch, EpochGroup, Recipe, takes_minibatches
from nbtorch.training.schedulers import SCHEDULERS, build_scheduler

if TYPE_CHECKING or not scoring_only.is_on:
    from lightning import LightningModule
else:
    from torch.nn import Module as LightningModule

__all__ = ["Batch", "EpochGroup", "Recipe", "Trainable", "takes_minibatches"]

_MINIBATCH_RECIPE = Recipe("adam", {"lr": 0.01})  # Small networks on standardised data bear a high rate.


class Trainable(Module, LightningModule):
    """A model that says what its `loss` is, and leaves the optimising to this class.

    It trains under a `Training`, or in any `lightning.Trainer`. There it takes its sizes from the training
    data, and logs `loss/train`, `loss/validation` and `loss/test`.
    """

    recipe: Recipe = Recipe()

    loss_is_likelihood: bool = False
    """Whether the loss holds a negative log-likelihood: it may be below 0, and is not a sum of squares."""

    validation_loss: float | None = None
    """What the latest fit under a `Training` reached. It is not saved."""

    trained_on_: dict[str, Any] | None = None
    """What is known of the data on which a user's Trainer has trained it, for a `Monitor` to check."""

    own_fit: Literal["quick", "plain"] | None = None
    """Set by a `Training` while it runs. Its batches are ready for `loss`, and may come in groups."""

    _automatic_by_choice: bool | None = None
    _chosen: tuple[Any, Mapping[str, Any], Any, Mapping[str, Any]] | None = None
    _rewind: Callable[[], None] | None = None

    # What a model defines.

    def loss(self, batch: Batch) -> Tensor:
        """The scalar to minimise. In evaluation mode it must be deterministic."""
        raise NotImplementedError(f"{type(self).__name__} is not fitted by gradient.")

    def residuals(self, batch: Batch) -> Tensor:
        """The errors whose sum of squares the loss is proportional to, for Levenberg-Marquardt."""
        raise NotImplementedError

    def jacobian(self, batch: Batch) -> Jacobian | None:
        """d residuals / d trainable parameters [..., q], in their order. None leaves it to autograd."""
        return None

    def diagnostics(self, batch: Batch) -> dict[str, Tensor]:
        """Further scalars for TensorBoard, measured on the validation rows."""
        return {}

    def is_least_squares(self) -> bool:
        """Whether Levenberg-Marquardt can fit this model."""
        return type(self).residuals is not Trainable.residuals and not self.loss_is_likelihood

    def is_quicker_on_cpu(self) -> bool:
        """Whether the work goes row by row, so that a `Training` had better keep it off a GPU."""
        return False

    def _meet_data(self, is_built: bool) -> dict[str, Any]:
        """Create the parameters in a user's Trainer, unless they exist, and return `trained_on_`."""
        return {}

    def _ready(self, batch: Batch) -> Batch:
        """A batch of a user's loader as `loss` takes it."""
        return self.in_own_dtype(batch)

    # What a user calls.

    def with_optimizer(
        self,
        optimizer: str | Callable[..., torch.optim.Optimizer] = "adam",
        *,
        scheduler: str | Callable[..., Any] | None = None,
        scheduler_options: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Self:
        """Choose how your own Trainer optimises this model, without overriding `configure_optimizers`.

        Args:
            optimizer: A name, as for `Training`, or a class such as `torch.optim.AdamW`.
            scheduler: A name, as for `Training`, or a class. It is stepped once an epoch.
            scheduler_options: The scheduler's keyword arguments.
            options: The optimiser's, such as `lr`.
        """
        if isinstance(optimizer, str):
            check_choice("optimizer", optimizer, OPTIMIZERS)
        if isinstance(scheduler, str):
            check_choice("scheduler", scheduler, SCHEDULERS)
        self._chosen = optimizer, options, scheduler, scheduler_options or {}
        return self

    @classmethod
    def load_from_checkpoint(
        cls, checkpoint_path: str | os.PathLike[str] | IO[bytes], *arguments: Any, **options: Any
    ) -> Self:
        """Open a Lightning checkpoint, which holds the model's arguments and sizes. It runs no code."""
        source: Any = checkpoint_path
        if isinstance(source, str | os.PathLike):
            content = checkpoint.read_archive(Path(source).expanduser())
        else:
            source = io.BytesIO(source.read())
            content = torch.load(io.BytesIO(source.getvalue()), map_location="cpu", weights_only=True)
        if not isinstance(content, dict) or "state_dict" not in content:
            raise CheckpointError(f"{checkpoint_path} is no Lightning checkpoint. Try nbtorch.load.")
        if "nbtorch" in content:
            stored = checkpoint.unpack(content["nbtorch"], checkpoint_path)
            if not isinstance(stored, cls) and not issubclass(cls, type(stored)):
                raise checkpoint.wrong_kind(str(checkpoint_path), stored, cls.__name__)
            options = stored.settings() | options
        return super().load_from_checkpoint(source, *arguments, **{"weights_only": True, **options})

    # What the fits call.

    def backpropagate(self, batch: Batch) -> Tensor:
        """Return the loss, and leave its gradient in each parameter's `grad`."""
        self.zero_grad()
        loss = self.loss(batch)
        if self._trainer is not None and self._trainer.world_size > 1:
            self.manual_backward(loss)  # Slower, but it lets the processes share their gradients.
        else:
            loss.backward()
        return loss.detach()

    def validation_metrics(self, batch: Batch) -> dict[str, Tensor]:
        """The loss and the diagnostics, by the names under which they are logged."""
        return {"loss/validation": self.loss(batch)} | self.diagnostics(batch)

    def in_own_dtype(self, batch: Batch) -> Batch:
        """The batch with its floating tensors in the dtype of the parameters."""
        dtype = next((parameter.dtype for parameter in self.parameters() if parameter.requires_grad), None)
        return tuple(t.to(dtype) if dtype and t.is_floating_point() else t for t in batch)

    def can_take_groups(self) -> bool:
        """Whether the quick path is open: not if the model has asked Lightning to step its optimiser."""
        return not self._automatic_by_choice

    # Lightning's hooks.

    @property
    def automatic_optimization(self) -> bool:
        """Lightning steps the optimiser, but for the quick path and for Levenberg-Marquardt."""
        if self._automatic_by_choice is not None:
            return self._automatic_by_choice
        return self.own_fit != "quick" and not self._optimises_with(LevenbergMarquardt)

    @automatic_optimization.setter
    def automatic_optimization(self, automatic: bool) -> None:
        self._automatic_by_choice = automatic

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise ConfigError(
                f"precision={self.trainer.precision} would round the model's scaling to three digits. Use "
                f"{self.trainer.precision.replace('true', 'mixed')}."
            )
        if stage == "fit" and not self.own_fit:
            self.trained_on_ = (self.trained_on_ or {}) | self._meet_data(self._is_built())
            if not any(parameter.requires_grad for parameter in self.parameters()):
                raise ConfigError(
                    f"{type(self).__name__} has no parameters for a Trainer to optimise. Fit it in a "
                    "Monitor, or give it prepare(healthy) if it is your own."
                )
            checkpoint.check_storable(self, is_saved=bool(self.trainer.checkpoint_callbacks))
            self.train()

    def configure_optimizers(self) -> Any:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        choice, options, schedule, schedule_options = self._optimizer_choice()
        if choice == "adam" and self._trainer is not None and self.trainer.gradient_clip_val:
            options = {
                "fused": False,
                **options,
            }  # Lightning cannot clip for the fused one in mixed precision.
        if isinstance(choice, str):
            optimizer = build_optimizer(choice, parameters, options)
        else:
            optimizer = choice(parameters, **options)
        if schedule is not None and "lr" not in optimizer.defaults:
            raise ConfigError(
                f"{type(optimizer).__name__} has no learning rate to schedule. Use adam or sgd."
            )
        if isinstance(schedule, str):
            scheduler = build_scheduler(schedule, optimizer, self._epochs(), schedule_options)
        else:
            scheduler = schedule and schedule(optimizer, **schedule_options)
        if scheduler is None:
            return optimizer
        watched = {"monitor": "loss/validation"} if isinstance(scheduler, ReduceLROnPlateau) else {}
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, **watched}}

    def on_train_start(self) -> None:
        if self.own_fit or not self._optimises_with(LevenbergMarquardt):
            return
        if not self.is_least_squares():
            raise ConfigError(
                f"The loss of this {type(self).__name__} is not a sum of squares, which lm needs."
            )
        if reason := unsuited_to_searches(self.trainer):
            raise ConfigError(
                f"Levenberg-Marquardt cannot work with {reason}. Give it all rows as one batch in a plain "
                "Trainer, or choose model.with_optimizer('adam')."
            )

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if self.own_fit != "quick" and self._optimises_with(torch.optim.LBFGS):
            self._rewind = generator_snapshot(self.device)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self._rewind = None

    def training_step(self, batch: Any, batch_index: int) -> Tensor | None:
        if isinstance(batch, EpochGroup):
            stepping.step_through_epochs(self, batch)
            return None
        batch = self._for_loss(batch)
        if self.own_fit == "quick":
            loss = stepping.step_through_batches(self, batch)
        elif not self.automatic_optimization:
            loss = stepping.step(self, self.optimizers(), batch)
        else:
            if self._rewind:  # A line search calls again, and needs the same random numbers each time.
                self._rewind()
            loss = self.loss(batch)
        self._log({"loss/train": loss}, batch)
        return loss

    def validation_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        batch = self._for_loss(batch)
        self._log(self.validation_metrics(batch), batch)

    def test_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        batch = self._for_loss(batch)
        self._log({"loss/test": self.loss(batch)}, batch)

    def on_validation_start(self) -> None:
        if not self.own_fit and not self._is_built() and not list(self.parameters()):
            raise NotFittedError(
                f"This {type(self).__name__} takes its sizes from the training data. Call trainer.fit first, "
                "or give a ckpt_path."
            )

    on_test_start = on_predict_start = on_validation_start

    def on_save_checkpoint(self, content: dict[str, Any]) -> None:
        try:
            content["nbtorch"] = checkpoint.pack(self)
        except CheckpointError:
            if not self.own_fit:  # A fit of ours resumes from the weights alone.
                raise

    def on_load_checkpoint(self, content: dict[str, Any]) -> None:
        if "nbtorch" in content and not self.own_fit:
            stored = checkpoint.unpack(content["nbtorch"], "The Lightning checkpoint").train(self.training)
            for name, layer in (stored.learned() | checkpoint.unnamed_layers(stored)).items():
                setattr(self, name, layer)

    def _for_loss(self, batch: Any) -> Batch:
        if self.own_fit == "quick":
            return batch
        return self.in_own_dtype(batch) if self.own_fit else self._ready(as_batch(batch))

    def _log(self, metrics: dict[str, Tensor], batch: Batch) -> None:
        is_users = not self.own_fit
        self.log_dict(
            metrics, prog_bar=True, on_step=False, on_epoch=True, batch_size=len(batch[0]), sync_dist=is_users
        )

    def _is_built(self) -> bool:
        if self.learned() or self.validation_loss is not None:
            return True
        return checkpoint.unnamed_layers(self).keys() != checkpoint.unnamed_layers(self.clone()).keys()

    def _optimises_with(self, kind: type[torch.optim.Optimizer]) -> bool:
        trainer: Any = self._trainer
        return trainer is not None and any(isinstance(optimizer, kind) for optimizer in trainer.optimizers)

    def _optimizer_choice(self) -> tuple[Any, Mapping[str, Any], Any, Mapping[str, Any]]:
        recipe = self.recipe
        if not self.own_fit and self._chosen:
            return self._chosen
        searches = issubclass(OPTIMIZERS[recipe.optimizer].optimizer, SEARCHING)
        is_in_users_trainer = not self.own_fit and self._trainer is not None
        if searches and is_in_users_trainer and (reason := unsuited_to_searches(self.trainer)):
            from lightning.pytorch.utilities import rank_zero_info

            rank_zero_info(
                f"{type(self).__name__} trains with adam, as {recipe.optimizer} cannot use {reason}."
            )
            recipe = replace(_MINIBATCH_RECIPE, scheduler=recipe.scheduler)
        return recipe.optimizer, recipe.optimizer_options, recipe.scheduler, recipe.scheduler_options

    def _epochs(self) -> int:
        planned = None if self.own_fit or self._trainer is None else self.trainer.max_epochs
        return planned if planned and planned > 0 else self.recipe.max_epochs

    def _trains_unlogged(self) -> bool:
        """Whether a fit is under way whose diagnostics nobody will read."""
        if self.own_fit != "quick":
            return False
        from nbtorch.training.callbacks import LogCurves

        trainer: Any = self._trainer
        return not any(isinstance(callback, LogCurves) for callback in trainer.callbacks)
