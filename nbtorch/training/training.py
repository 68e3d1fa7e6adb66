"""The settings of a fit, and the one place that builds a Lightning Trainer."""

import hashlib
import logging
import math
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer

from nbtorch.errors import ConfigError, TrainingError, check_choice, check_count
from nbtorch.parts import Part
from nbtorch.training.batches import TensorData
from nbtorch.training.callbacks import KeepBest, LogCurves, SaveProgress, ShowProgress
from nbtorch.training.trainable import Batch, Recipe, Trainable


class Training(Part):
    """How and where models are optimised. A setting left at None follows the model's own recipe.

    Args:
        optimizer: The optimiser's name.
        optimizer_options: Its keyword arguments, such as `{"lr": 0.01}`.
        max_epochs: The most passes over the data.
        batch_size: Rows a step.
        patience: Epochs without a better validation loss before stopping.
        seed: The same seed gives the same model.
        accelerator: `cpu`, `gpu` or `auto`. The fitted model always comes back on the CPU.
        devices: Processes a machine; more than one trains with DDP.
        num_nodes: Machines, for DDP.
        log_dir: Where TensorBoard curves go. None writes nothing.
        resume_dir: Where progress is saved, and looked for by a later, identical fit.
        progress: Whether to show progress on standard error.
    """

    transient = ("accelerator", "devices", "num_nodes", "log_dir", "resume_dir", "progress")

    def __init__(
        self,
        *,
        optimizer: str | None = None,
        optimizer_options: Mapping[str, Any] | None = None,
        max_epochs: int | None = None,
        batch_size: int | None = None,
        patience: int | None = None,
        seed: int = 0,
        accelerator: str = "cpu",
        devices: int = 1,
        num_nodes: int = 1,
        log_dir: str | os.PathLike[str] | None = None,
        resume_dir: str | os.PathLike[str] | None = None,
        progress: bool = False,
    ) -> None:
        counts = {"max_epochs": max_epochs, "batch_size": batch_size, "patience": patience}
        for option, count in (counts | {"devices": devices, "num_nodes": num_nodes}).items():
            if count is not None:
                check_count(option, count)
        check_count("seed", seed, least=0)
        check_choice("accelerator", accelerator, ("cpu", "gpu", "auto"))
        if accelerator == "gpu" and not torch.cuda.is_available():
            raise ConfigError("Torch finds no GPU here. Use trainer=cpu, or install a CUDA build of torch.")
        self.optimizer, self.optimizer_options = optimizer, optimizer_options
        self.max_epochs, self.batch_size, self.patience, self.seed = max_epochs, batch_size, patience, seed
        self.accelerator, self.devices, self.num_nodes = accelerator, devices, num_nodes
        self.log_dir, self.resume_dir, self.progress = log_dir, resume_dir, progress
        self._fits_logged = 0

    @contextmanager
    def seeded(self) -> Iterator[None]:
        """Seed torch for a while, leaving the caller's random numbers as they were."""
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(self.seed)
            yield

    def run(self, model: Trainable, train: Batch, validation: Batch) -> float:
        """Optimise an initialised model, leave it at its best weights, and return their validation loss."""
        model.recipe = self._recipe(model.recipe)
        callbacks: list[Callback] = [KeepBest(model.recipe.patience, _loss(model, validation), model)]
        if self.progress:
            callbacks.append(ShowProgress())
        if self.log_dir is not None:
            self._fits_logged += 1
            callbacks.append(LogCurves(Path(self.log_dir) / f"{self._fits_logged:02}-{type(model).__name__}"))
        saved = None
        if self.resume_dir is not None:
            saved = Path(self.resume_dir) / f"{self._fingerprint(model, train)}.ckpt"
            callbacks.append(SaveProgress(saved))
        data = TensorData(train, validation, model.recipe.batch_size, self.seed)
        with _quiet_lightning(), self.seeded():
            self._trainer(model.recipe, callbacks).fit(
                model.train(), data, ckpt_path=saved if saved and saved.exists() else None, weights_only=True
            )
        model.trainer = None
        loss = _loss(model.cpu(), validation)
        if not math.isfinite(loss):
            raise TrainingError(
                f"The loss of {type(model).__name__} never became finite. Lower the learning rate "
                "(optimizer.lr), and look for extreme values with `nbtorch inspect`."
            )
        return loss

    def _recipe(self, preferred: Recipe) -> Recipe:
        given: dict[str, Any] = {
            name: value
            for name in ("optimizer", "max_epochs", "batch_size", "patience")
            if (value := getattr(self, name)) is not None
        }
        inherited = preferred.optimizer_options if self.optimizer in (None, preferred.optimizer) else {}
        return replace(preferred, **given, optimizer_options={**inherited, **(self.optimizer_options or {})})

    def _trainer(self, recipe: Recipe, callbacks: list[Callback]) -> Trainer:
        return Trainer(
            accelerator=self.accelerator,
            devices=self.devices,
            num_nodes=self.num_nodes,
            # Spawned workers live for this fit alone; plain DDP would run the whole program again in each.
            strategy="ddp_spawn" if self.devices * self.num_nodes > 1 else "auto",
            max_epochs=recipe.max_epochs,
            callbacks=callbacks,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
            inference_mode=False,
        )

    def _fingerprint(self, model: Trainable, train: Batch) -> str:
        """Names a fit, so that one with other data or settings never resumes from it."""
        digest = hashlib.sha256(repr((model, model.recipe, self.seed)).encode())
        for tensor in (*model.state_dict().values(), *train):
            digest.update(tensor.detach().cpu().contiguous().numpy().tobytes())
        return digest.hexdigest()[:16]


def _loss(model: Trainable, batch: Batch) -> float:
    with torch.no_grad():
        return float(model.eval().loss(batch))


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
