"""The settings of a fit. Every monitor holds them, so Lightning is imported only once a fit needs it."""

import copy
import math
import os
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

from nbtorch.checkpoint import check_storable
from nbtorch.errors import ConfigError, TrainingError, check_choice, check_count, warn
from nbtorch.parts import Part
from nbtorch.randomness import seeded_generators
from nbtorch.training.hardware import Devices, chosen_hardware
from nbtorch.training.optimizers import OPTIMIZERS, has_learning_rate
from nbtorch.training.recipe import Batch, Recipe
from nbtorch.training.schedulers import SCHEDULERS
from nbtorch.training.trainable import Trainable

if TYPE_CHECKING:
    from lightning import Callback
    from lightning.pytorch.accelerators import Accelerator
    from lightning.pytorch.loggers import Logger

_LONGEST_NAME = 60  # The name of a fit's folder must be a legal file name.
_SCHEDULE = ("max_epochs", "patience", "stopping")


class Training(Part):
    """How and where models are optimised. A setting left at None follows the model's own recipe.

    Args:
        optimizer: `lm` (Levenberg-Marquardt), `lmqn1`, `lbfgs`, `delta_bar_delta`, `adam` or `sgd`.
        optimizer_options: Its keyword arguments, such as `{"lr": 0.01}`.
        scheduler: `constant`, `cosine`, `exponential`, `one_cycle`, `plateau` or `step`.
        scheduler_options: The keyword arguments of torch's class for it, such as `{"gamma": 0.9}`.
        max_epochs: The most passes over the data.
        batch_size: Rows a step, for `adam` and `sgd`. The others take all rows.
        patience: Epochs without a better validation loss before stopping, or the window of the trend.
        stopping: `patience`, or `trend` to stop when the validation loss no longer falls fast enough.
        trend_slope: How fast that is, in log10 an epoch: -0.001 is 0.23 %.
        restarts: Further fits from new starting weights, of which the best is kept.
        seed: The same seed gives the same model.
        accelerator: `cpu`, `gpu`, `cuda`, `cuda:1` or `auto`. The fitted model always comes back on the CPU.
        devices: Processes a machine; more than one shares minibatches out with DDP. A list chooses GPUs.
        num_nodes: Machines, for DDP.
        log_dir: Where TensorBoard curves go. None writes nothing.
        resume_dir: Where progress is saved, and looked for by a later, identical fit.
        progress: Whether to show progress on standard error.
        callbacks: Lightning callbacks. Each fit gets its own copy of them, as it does of `logger`.
        logger: A Lightning logger, or a list of them.
        trainer_options: Any other arguments of `lightning.Trainer`, such as `{"precision": "bf16-mixed"}`.
    """

    transient: ClassVar[tuple[str, ...]] = (
        "accelerator",
        "devices",
        "num_nodes",
        "log_dir",
        "resume_dir",
        "progress",
        "callbacks",
        "logger",
        "trainer_options",
    )

    def __init__(  # noqa: PLR0913 (released arguments)
        self,
        *,
        optimizer: str | None = None,
        optimizer_options: Mapping[str, Any] | None = None,
        scheduler: str | None = None,
        scheduler_options: Mapping[str, Any] | None = None,
        max_epochs: int | None = None,
        batch_size: int | None = None,
        patience: int | None = None,
        stopping: str | None = None,
        trend_slope: float | None = None,
        restarts: int | None = None,
        seed: int = 0,
        accelerator: "str | Accelerator" = "cpu",
        devices: Devices = 1,
        num_nodes: int = 1,
        log_dir: str | os.PathLike[str] | None = None,
        resume_dir: str | os.PathLike[str] | None = None,
        progress: bool = False,
        callbacks: "Sequence[Callback] | None" = None,
        logger: "Logger | Sequence[Logger] | None" = None,
        trainer_options: Mapping[str, Any] | None = None,
    ) -> None:
        counts = {"max_epochs": max_epochs, "batch_size": batch_size, "patience": patience}
        for option, count in (counts | {"num_nodes": num_nodes}).items():
            if count is not None:
                check_count(option, count)
        check_count("seed", seed, least=0)
        check_count("restarts", restarts or 0, least=0)
        if optimizer is not None:
            check_choice("optimizer", optimizer, OPTIMIZERS)
        if scheduler is not None:
            check_choice("scheduler", scheduler, SCHEDULERS)
        if stopping is not None:
            check_choice("stopping", stopping, ("patience", "trend"))
        if not isinstance(trend_slope, int | float | None):
            raise ConfigError(f"trend_slope must be a number, such as -0.001, not {trend_slope!r}.")
        chosen_hardware(accelerator, devices)
        if trainer_options or callbacks is not None or logger is not None:
            from nbtorch.training.trainers import check_trainer_options

            check_trainer_options(trainer_options or {}, _as_list(callbacks), _as_list(logger))
        self.optimizer = optimizer
        self.optimizer_options = optimizer_options
        self.max_epochs = max_epochs
        self.batch_size = batch_size
        self.patience = patience
        self.seed = seed
        self.stopping = stopping
        self.trend_slope = trend_slope
        self.restarts = restarts
        self.accelerator = accelerator
        self.devices = devices
        self.num_nodes = num_nodes
        self.log_dir = log_dir
        self.resume_dir = resume_dir
        self.progress = progress
        self.scheduler = scheduler
        self.scheduler_options = scheduler_options
        self.callbacks = callbacks
        self.logger = logger
        self.trainer_options = trainer_options
        self._begun: Counter[str] = Counter()  # The fits so far, by the folder of their curves.
        self._purpose: str | None = None

    def seeded(self, start: int = 0) -> AbstractContextManager[None]:
        """Seed torch for a while, leaving the caller's random numbers as they were.

        Torch has one generator for all threads, so fits in other threads wait their turn.
        """
        return seeded_generators(self.seed + 7919 * start)  # A prime, so that restarts miss other seeds.

    @property
    def has_run(self) -> bool:
        """Whether any model has been optimised under these settings, or under a clone of them."""
        return bool(self._begun)

    def clone(self, **changes: Any) -> Self:
        twin = super().clone(**changes)
        twin._begun = self._begun
        return twin

    def named(self, purpose: str) -> Self:
        """The same settings, for a fit whose curves go by `purpose` rather than by its model's class."""
        twin = copy.copy(self)
        twin._purpose = purpose
        return twin

    def run(
        self,
        model: Trainable,
        train: Batch,
        validation: Batch,
        initialise: Callable[[], object] | None = None,
    ) -> float:
        """Optimise a model, leave it at its best weights, and return their validation loss.

        Args:
            model: What to optimise.
            train: The rows to learn from.
            validation: The rows that stop the optimiser and choose among the restarts.
            initialise: Gives the model new starting weights, under a new seed for each restart. Without it
                the model goes on from the weights that it has, once.
        """
        preferred = model.recipe
        best_loss = math.inf
        best_weights = {}
        model.recipe = self.recipe_for(model)
        try:
            for start in range(1 + model.recipe.restarts if initialise else 1):
                with self.seeded(start):
                    if initialise:
                        initialise()
                    if not start:
                        # A fit that keeps its progress on disk is one whose result will be saved.
                        check_storable(model, is_saved=self.resume_dir is not None)
                    loss = self._optimise(model, train, validation)
                if loss < best_loss:
                    best_loss = loss
                    best_weights = copy.deepcopy(model.state_dict())
        finally:
            model.recipe = preferred
        if not math.isfinite(best_loss):
            raise TrainingError(
                f"The loss of {type(model).__name__} never became finite. Look for extreme values with "
                "`nbtorch inspect`, or try another seed or optimizer."
            )
        model.load_state_dict(best_weights)
        model.validation_loss = best_loss
        return best_loss

    def recipe_for(self, model: Trainable) -> Recipe:
        """The model's own recipe, with whatever these settings override."""
        recipe = model.recipe
        options = self.optimizer_options or {}
        if self.optimizer == "lm" and not model.is_least_squares():
            warn(
                f"Levenberg-Marquardt needs a sum of squares, which the loss of this {type(model).__name__} "
                f"is not. It keeps its own optimiser, {recipe.optimizer}."
            )
            options = {}
        elif self.optimizer not in (None, recipe.optimizer):
            method = OPTIMIZERS[self.optimizer]
            if method.takes_all_rows or OPTIMIZERS[recipe.optimizer].takes_all_rows:
                recipe = replace(recipe, **{name: getattr(method, name) for name in _SCHEDULE})
            recipe = replace(recipe, optimizer=self.optimizer, optimizer_options={})
            if method.takes_all_rows:
                recipe = replace(recipe, scheduler=None, scheduler_options={})
        recipe = self._with_scheduler(recipe, type(model).__name__)
        given: dict[str, Any] = {
            name: value
            for name in (*_SCHEDULE, "batch_size", "trend_slope", "restarts")
            if (value := getattr(self, name)) is not None
        }
        return replace(recipe, **given, optimizer_options={**recipe.optimizer_options, **options})

    def _with_scheduler(self, recipe: Recipe, model: str) -> Recipe:
        if self.scheduler is None and not self.scheduler_options:
            return recipe
        if not has_learning_rate(recipe.optimizer):
            warn(
                f"{model} is fitted by {recipe.optimizer}, which has no learning rate to schedule. Add "
                "optimizer=adam for that."
            )
            return recipe
        if self.scheduler not in (None, recipe.scheduler):
            recipe = replace(recipe, scheduler=self.scheduler, scheduler_options={})
        options = {**recipe.scheduler_options, **(self.scheduler_options or {})}
        return replace(recipe, scheduler=recipe.scheduler or "constant", scheduler_options=options)

    def _optimise(self, model: Trainable, train: Batch, validation: Batch) -> float:
        from nbtorch.training.fit import Fit

        self._begun[str(self.log_dir)] += 1
        label = re.sub(r"[^\w-]+", "_", self._purpose or type(model).__name__)[:_LONGEST_NAME]
        name = f"{self._begun[str(self.log_dir)]:02}-{label}"
        fit = Fit(
            seed=self.seed,
            accelerator=self.accelerator,
            devices=self.devices,
            num_nodes=self.num_nodes,
            log_dir=self.log_dir,
            resume_dir=self.resume_dir,
            progress=self.progress,
            callbacks=_as_list(self.callbacks),
            loggers=_as_list(self.logger),
            trainer_options=self.trainer_options or {},
        )
        return fit.run(model, train, validation, name)


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
