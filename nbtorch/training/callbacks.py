"""What happens between epochs: keeping the best weights, stopping, a point to resume from, progress."""

import math
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from nbtorch.errors import ConfigError, check_count, nearest, warn
from nbtorch.optim.trend import trend
from nbtorch.training.recipe import Batch
from nbtorch.training.schedulers import lower_rate

_LEAST_GAIN = 1e-3  # A smaller share of the loss is not worth more epochs.
_EXPLOSION = 1e4  # A loss this many times the best one is divergence, never noise.
_RATE_CUT = 4  # Five failed epochs then bring a rate down by a thousand.

FAILED_EPOCHS = "failed_epochs"
LOWERED_RATE = "lowered_rate"


class EpochCallback(Callback):
    """A callback that acts on each epoch's metrics, even where one Lightning step takes many epochs."""

    _has_validated = False

    def on_epoch(self, trainer: Trainer, epoch: int, metrics: Mapping[str, float]) -> None:
        """Act on the metrics, such as `loss/validation`, of the epoch that has just ended."""
        raise NotImplementedError

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._has_validated = not trainer.sanity_checking

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
        if not self._has_validated:  # Lightning would repeat that of an earlier epoch.
            metrics.pop("loss/validation", None)
        self._has_validated = False
        if metrics:
            self.on_epoch(trainer, trainer.current_epoch, metrics)


class KeepBest(EpochCallback):
    """Ends on the best weights, kept in memory, and goes back to them after a failed epoch.

    Args:
        module: The model, at its starting weights.
        initial_loss: Their validation loss.
        patience: Epochs in which the validation loss falls by under 0.1 % before stopping. None never stops.
        validation: Judges the last weights, if the Trainer's options left them without a validation.
    """

    def __init__(
        self, module: LightningModule, initial_loss: float, patience: int | None, validation: Batch
    ) -> None:
        self.patience = patience
        self.waited = 0
        self.failures = 0
        self.validation = validation
        self.is_judged = True
        self.best_loss = self.loss_to_beat = initial_loss if math.isfinite(initial_loss) else math.inf
        self.best_weights = copy_weights(module)

    def on_epoch(self, trainer: Trainer, epoch: int, metrics: Mapping[str, float]) -> None:
        optimizer = trainer.optimizers[0]
        self.is_judged = "loss/validation" in metrics
        # Optimisers without a learning rate reject a bad step themselves.
        if "lr" in optimizer.defaults and _anywhere(trainer, self._has_failed(metrics)):
            trainer.lightning_module.load_state_dict(self.best_weights)
            optimizer.state.clear()
            lower_rate(optimizer, [config.scheduler for config in trainer.lr_scheduler_configs], _RATE_CUT)
            self.failures += 1
            return
        if not self.is_judged:
            return
        loss = metrics["loss/validation"]
        self.waited += 1
        if loss < self.best_loss:
            self.best_loss = loss
            self.best_weights = copy_weights(trainer.lightning_module)
        if loss < self.loss_to_beat:
            self.loss_to_beat = loss - _LEAST_GAIN * abs(loss)
            self.waited = 0
        if self.patience is not None and _anywhere(trainer, self.waited >= self.patience):
            trainer.should_stop = True

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        if self.is_judged or not self._last_loss(module) < self.best_loss:
            module.load_state_dict(self.best_weights)
        if self.failures:  # As metrics, since those alone come back from the workers of DDP.
            group = trainer.optimizers[0].param_groups[0]
            trainer.callback_metrics[FAILED_EPOCHS] = torch.tensor(self.failures)
            trainer.callback_metrics[LOWERED_RATE] = torch.tensor(group.get("initial_lr", group["lr"]))

    def state_dict(self) -> dict[str, Any]:
        kept = ("best_loss", "best_weights", "loss_to_beat", "waited", "failures")
        return {name: getattr(self, name) for name in kept}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)

    @torch.no_grad()
    def _last_loss(self, module: Any) -> float:
        return float(module.eval().loss(module.in_own_dtype([t.to(module.device) for t in self.validation])))

    def _has_failed(self, metrics: Mapping[str, float]) -> bool:
        exploded = not metrics.get("loss/validation", 0.0) <= _EXPLOSION * (abs(self.best_loss) + 1)
        diverged = not math.isfinite(metrics.get("loss/train", 0.0))
        return diverged or (exploded and math.isfinite(self.best_loss))


class StepSchedulers(EpochCallback):
    """Steps the schedulers of each epoch, which Lightning leaves to a model that steps its own optimiser."""

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if not trainer.global_step:
            raise ConfigError(
                f"The training_step of {type(trainer.lightning_module).__name__} made no optimiser step. "
                "Define loss(batch) instead, or set self.automatic_optimization = True in the constructor."
            )

    def on_epoch(self, trainer: Trainer, epoch: int, metrics: Mapping[str, float]) -> None:
        for config in trainer.lr_scheduler_configs:
            if config.interval == "epoch" and (epoch + 1) % config.frequency == 0:
                if isinstance(config.scheduler, ReduceLROnPlateau):
                    config.scheduler.step(metrics.get(config.monitor or "", metrics["loss/validation"]))
                else:
                    config.scheduler.step()


class TrendStopping(EpochCallback):
    """Stops once the validation loss no longer falls fast enough. It works in any Lightning Trainer.

    Args:
        window: The number of latest epochs through which a line is fitted.
        slope: Training goes on while log10 of the loss changes by at most this much an epoch.
        logarithmic: False takes the slope of the loss itself, as a negative log-likelihood needs.
        monitor: The name under which the loss is logged. A fit without validation data falls back on
            `loss/train`, with a warning.
    """

    def __init__(
        self,
        window: int = 10,
        slope: float = -0.001,
        logarithmic: bool = True,
        monitor: str = "loss/validation",
    ) -> None:
        check_count("The trend's window (patience)", window, least=2)
        self.window = window
        self.slope = slope
        self.logarithmic = logarithmic
        self.monitor = monitor
        self.losses: list[float] = []

    def on_epoch(self, trainer: Trainer, epoch: int, metrics: Mapping[str, float]) -> None:
        name = self.monitor
        if name == "loss/validation" and name not in metrics:
            if trainer.enable_validation and name in trainer.callback_metrics:
                return  # It is not measured in every epoch.
            if trainer.enable_validation and epoch + 1 < (trainer.check_val_every_n_epoch or 1):
                return
            name = "loss/train"
            if name in metrics and not self.losses:
                warn("There is no validation loss, so TrendStopping follows the training loss.")
        if name not in metrics:
            raise ConfigError(
                f"TrendStopping finds no metric {self.monitor!r}. {nearest(self.monitor, metrics)}"
            )
        self.losses = [*self.losses, metrics[name]][-self.window :]
        is_flat = len(self.losses) == self.window and trend(self.losses, self.logarithmic) > self.slope
        if _anywhere(trainer, is_flat):
            trainer.should_stop = True

    def state_dict(self) -> dict[str, Any]:
        return {"losses": self.losses}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.losses = state_dict["losses"]


class SaveProgress(Callback):
    """Writes a Lightning checkpoint to resume from, after the first epoch and then every few seconds."""

    seconds = 5.0

    def __init__(self, path: Path) -> None:
        self.path = path
        self.saved_at = -math.inf

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        is_last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        if not is_last and trainer.strategy.broadcast(time.monotonic() - self.saved_at >= self.seconds):
            partial = self.path.with_suffix(".partial")
            trainer.save_checkpoint(partial, weights_only=False)  # Or Lightning would remark on it.
            if trainer.is_global_zero:
                partial.replace(self.path)
            self.saved_at = time.monotonic()


class ShowProgress(EpochCallback):
    """A line on standard error every few seconds, which reads as well in a log as on a terminal."""

    seconds = 5.0

    def __init__(self, max_epochs: int) -> None:
        self.max_epochs = max_epochs
        self.shown_at = time.monotonic()

    def on_epoch(self, trainer: Trainer, epoch: int, metrics: Mapping[str, float]) -> None:
        if trainer.is_global_zero and time.monotonic() - self.shown_at >= self.seconds:
            where = (
                f"{type(trainer.lightning_module).__name__}: epoch {epoch + 1} of at most {self.max_epochs}"
            )
            if "loss/validation" in metrics:
                where += f", validation loss {metrics['loss/validation']:.5g}"
            print(f"  {where}", file=sys.stderr, flush=True)
            self.shown_at = time.monotonic()


class LogCurves(EpochCallback):
    """Sends each epoch's metrics and learning rate to TensorBoard, with the epoch as the step."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.writer: Any = None
        self.rate: float | None = None

    def on_train_batch_start(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        # By the end of the epoch, Lightning has stepped the scheduler.
        self.rate = trainer.optimizers[0].param_groups[0].get("lr")

    def on_epoch(self, trainer: Trainer, epoch: int, metrics: Mapping[str, float]) -> None:
        from torch.utils.tensorboard import SummaryWriter

        if trainer.is_global_zero:
            self.writer = self.writer or SummaryWriter(str(self.folder), purge_step=epoch)
            for name, value in metrics.items():
                self.writer.add_scalar(name, value, epoch)
            optimizer = trainer.optimizers[0]
            rate = optimizer.param_groups[0].get("lr") if self.rate is None else self.rate
            if rate is not None:
                self.writer.add_scalar("optimizer/learning_rate", rate, epoch)
            elif damping := getattr(optimizer, "damping", None):
                self.writer.add_scalar("optimizer/damping", damping, epoch)
        self.rate = None

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        if self.writer:
            self.writer.close()

    def on_exception(self, trainer: Trainer, module: LightningModule, exception: BaseException) -> None:
        self.on_train_end(trainer, module)


def copy_weights(module: LightningModule) -> dict[str, Tensor]:
    """A `state_dict` that later steps do not change."""
    return {name: tensor.detach().clone() for name, tensor in module.state_dict().items()}


def _anywhere(trainer: Trainer, decision: bool) -> bool:
    """Whether any process has decided so. All must act alike, or one would wait for the others for ever."""
    return trainer.strategy.reduce_boolean_decision(decision, all=False)
