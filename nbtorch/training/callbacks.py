"""What happens between epochs: keeping the best weights, saving a point to resume from, progress."""

import math
import sys
import time
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from torch import Tensor


def validation_loss(trainer: Trainer) -> float:
    """The loss on the validation rows after the latest epoch."""
    return float(trainer.callback_metrics["loss/validation"])


class KeepBest(Callback):
    """Early stopping that ends on the best weights, and keeps them in memory rather than on disk."""

    def __init__(self, patience: int, initial_loss: float, module: LightningModule) -> None:
        self.patience, self.waited = patience, 0
        self.best_loss = initial_loss if math.isfinite(initial_loss) else math.inf
        self.best_weights = _copy_weights(module)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        loss = validation_loss(trainer)
        self.waited += 1
        if loss < self.best_loss:
            self.best_loss, self.best_weights, self.waited = loss, _copy_weights(module), 0
        if trainer.strategy.reduce_boolean_decision(self.waited >= self.patience, all=False):
            trainer.should_stop = True

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        module.load_state_dict(self.best_weights)

    def state_dict(self) -> dict[str, Any]:
        return {"best_loss": self.best_loss, "best_weights": self.best_weights, "waited": self.waited}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)


class SaveProgress(Callback):
    """Writes a Lightning checkpoint to resume from, after the first epoch and then every few seconds."""

    seconds = 5.0

    def __init__(self, path: Path) -> None:
        self.path, self.saved_at = path, -math.inf

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        is_last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        if not is_last and trainer.strategy.broadcast(time.monotonic() - self.saved_at >= self.seconds):
            partial = self.path.with_suffix(".partial")
            trainer.save_checkpoint(partial)
            if trainer.is_global_zero:
                partial.replace(self.path)
            self.saved_at = time.monotonic()


class ShowProgress(Callback):
    """A line on standard error every few seconds, which reads as well in a log as on a terminal."""

    seconds = 5.0

    def __init__(self) -> None:
        self.shown_at = time.monotonic()

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.is_global_zero and time.monotonic() - self.shown_at >= self.seconds:
            epoch = f"epoch {trainer.current_epoch + 1} of at most {trainer.max_epochs}"
            loss = f"validation loss {validation_loss(trainer):.5g}"
            print(f"  {type(module).__name__}: {epoch}, {loss}", file=sys.stderr, flush=True)
            self.shown_at = time.monotonic()


class LogCurves(Callback):
    """Sends each epoch's metrics to TensorBoard, with the epoch as the step."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        from torch.utils.tensorboard import SummaryWriter

        if trainer.is_global_zero:
            self.writer = SummaryWriter(str(self.folder), purge_step=trainer.current_epoch)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.is_global_zero:
            for name, value in trainer.callback_metrics.items():
                self.writer.add_scalar(name, value, trainer.current_epoch)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.is_global_zero:
            self.writer.close()


def _copy_weights(module: LightningModule) -> dict[str, Tensor]:
    return {name: tensor.detach().clone() for name, tensor in module.state_dict().items()}
