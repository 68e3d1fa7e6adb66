"""One run of a Lightning Trainer under the settings of a `Training`."""

import copy
import hashlib
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.loggers import Logger

from nbtorch.checkpoint import read_archive
from nbtorch.errors import CheckpointError, counted, listed, warn
from nbtorch.randomness import borrowed_generators
from nbtorch.training.batches import AllRows, BatchGroups, EpochGroups, SingleBatches
from nbtorch.training.callbacks import (
    FAILED_EPOCHS,
    LOWERED_RATE,
    KeepBest,
    LogCurves,
    SaveProgress,
    ShowProgress,
    StepSchedulers,
    TrendStopping,
)
from nbtorch.training.hardware import Devices, chosen_hardware
from nbtorch.training.optimizers import OPTIMIZERS, SEARCHING
from nbtorch.training.recipe import Batch, takes_minibatches
from nbtorch.training.trainable import Trainable
from nbtorch.training.trainers import build_trainer, lightning_as_a_library


@dataclass(frozen=True)
class Fit:
    """Where a fit runs and what goes on around it, as `Training` describes. The model brings the recipe."""

    seed: int
    accelerator: Any
    devices: Devices
    num_nodes: int
    log_dir: str | os.PathLike[str] | None
    resume_dir: str | os.PathLike[str] | None
    progress: bool
    callbacks: list[Callback]
    loggers: list[Logger]
    trainer_options: Mapping[str, Any]

    def run(self, model: Trainable, train: Batch, validation: Batch, name: str) -> float:
        """Optimise from the present weights, and return the validation loss. `name` names its folders."""
        recipe = model.recipe
        initial_loss = _loss(model, validation)
        options = self._trainer_options(model, name)
        is_quick = not (options or self.callbacks or self.loggers) and model.can_take_groups()
        callbacks = self._callbacks(model, initial_loss, validation, name, is_quick)
        saved = None
        if self.resume_dir is not None:
            saved = Path(self.resume_dir) / f"{self._fingerprint(model, train)}.ckpt"
            callbacks.append(SaveProgress(saved))
        options |= {"callbacks": callbacks, "logger": copy.deepcopy(self.loggers) or False}
        options |= self._hardware(model) | {"max_epochs": recipe.max_epochs}
        data: BatchGroups | EpochGroups | AllRows
        if takes_minibatches(recipe):
            data = (BatchGroups if is_quick else SingleBatches)(train, validation, recipe, self.seed)
        elif is_quick:
            data = EpochGroups(train, validation, recipe, self.seed)
            options |= {"max_epochs": data.count(), "limit_val_batches": 0}
        else:
            data = AllRows(train, validation, recipe, self.seed)
        model.own_fit = "quick" if is_quick else "plain"
        try:
            with lightning_as_a_library(is_asked_to_speak=not is_quick):
                trainer = build_trainer(options)
                # Workers borrow their own; the parent must not start CUDA before it spawns them.
                devices = [trainer.strategy.root_device] if trainer.world_size == 1 else []
                resumed = _resumable(saved)
                with borrowed_generators(*devices):
                    trainer.fit(model.train(), data, ckpt_path=resumed, weights_only=True)
        finally:
            model.own_fit = None
            model.trainer = None
        model.zero_grad()
        loss = _loss(model.cpu(), validation)
        if not loss < initial_loss and not math.isfinite(_loss(model, train)):
            return math.inf
        _warn_of_divergence(type(model).__name__, trainer, has_learned=loss < initial_loss)
        return loss

    def _hardware(self, model: Trainable) -> dict[str, Any]:
        accelerator, devices = chosen_hardware(self.accelerator, self.devices)
        if takes_minibatches(model.recipe):
            return {"accelerator": accelerator, "devices": devices, "num_nodes": self.num_nodes}
        if model.is_quicker_on_cpu():
            accelerator = "cpu"
            devices = 1
        # Every process would repeat the same step on the same rows.
        first = devices[:1] if isinstance(devices, list) else 1
        return {"accelerator": accelerator, "devices": first, "num_nodes": 1}

    def _trainer_options(self, model: Trainable, name: str) -> dict[str, Any]:
        """The user's further arguments, less those that would ruin the optimiser's search."""
        options = copy.deepcopy(dict(self.trainer_options))
        optimizer = model.recipe.optimizer
        if "default_root_dir" in options:
            options["default_root_dir"] = Path(options["default_root_dir"]) / name
        if issubclass(OPTIMIZERS[optimizer].optimizer, SEARCHING):
            unsuited: list[str] = [
                key for key in ("gradient_clip_val", "accumulate_grad_batches") if key in options
            ]
            unsuited += ["precision"] if "16" in str(options.get("precision")) else []
            if unsuited:
                warn(
                    f"{type(model).__name__} is fitted by {optimizer}, which needs exact gradients of all "
                    f"rows, and so leaves out {listed(unsuited)}. Add optimizer=adam to use them."
                )
            options = {key: value for key, value in options.items() if key not in unsuited}
        return options

    def _callbacks(
        self, model: Trainable, initial_loss: float, validation: Batch, name: str, is_quick: bool
    ) -> list[Callback]:
        recipe = model.recipe
        by_trend = recipe.stopping == "trend"
        # First, so that it sees the rate of the epoch before another callback changes it.
        callbacks: list[Callback] = [] if self.log_dir is None else [LogCurves(Path(self.log_dir) / name)]
        callbacks.append(KeepBest(model, initial_loss, None if by_trend else recipe.patience, validation))
        if is_quick:
            callbacks.append(StepSchedulers())
        if by_trend:
            callbacks.append(TrendStopping(recipe.patience, recipe.trend_slope, not model.loss_is_likelihood))
        if self.progress:
            callbacks.append(ShowProgress(recipe.max_epochs))
        return callbacks + copy.deepcopy(self.callbacks)

    def _fingerprint(self, model: Trainable, train: Batch) -> str:
        """Names a fit, so that one with other data or settings never resumes from it."""
        digest = hashlib.sha256(repr((model, model.recipe, self.seed, self._steps_alike())).encode())
        for tensor in (*model.state_dict().values(), *train):
            digest.update(tensor.detach().cpu().contiguous().numpy().tobytes())
        return digest.hexdigest()[:16]

    def _steps_alike(self) -> object:
        """What else two fits must share for one to go on from the other."""
        plain = {k: v for k, v in self.trainer_options.items() if isinstance(v, str | int | float)}
        return plain, [type(item).__name__ for item in (*self.callbacks, *self.loggers)]


def _loss(model: Trainable, batch: Batch) -> float:
    with torch.no_grad():
        return float(model.eval().loss(model.in_own_dtype(batch)))


def _resumable(saved: Path | None) -> Path | None:
    """The file of an interrupted fit, if there is one and it is whole."""
    if saved is None or not saved.exists():
        return None
    try:
        content = read_archive(saved)
    except CheckpointError:
        content = None
    if isinstance(content, dict) and "optimizer_states" in content:
        return saved
    warn(f"{saved} is damaged, so this fit starts from its beginning.")
    return None


def _warn_of_divergence(model: str, trainer: Trainer, has_learned: bool) -> None:
    if failures := int(trainer.callback_metrics.get(FAILED_EPOCHS, 0)):
        outcome = "" if has_learned else " No epoch did better than the starting weights, which are kept."
        warn(
            f"The training of {model} diverged in {counted(failures, 'epoch')}. Each time it went back to "
            f"its best weights and lowered the learning rate, in the end to "
            f"{float(trainer.callback_metrics[LOWERED_RATE]):.2g}.{outcome} Set a lower optimizer.lr."
        )
