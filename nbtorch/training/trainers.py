"""Building and running a Lightning Trainer: its options and its manners."""

import inspect
import logging
import signal
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from nbtorch.errors import ConfigError, nearest

TRAINER_ARGUMENTS = list(inspect.signature(Trainer.__init__).parameters)[1:]

_SET_BY_TRAINING = ("accelerator", "devices", "num_nodes", "max_epochs", "callbacks", "logger")


def check_trainer_options(options: Mapping[str, Any], callbacks: list[Any], loggers: list[Any]) -> None:
    """Raise a `ConfigError` for what the Trainer does not take, or `Training` has an own argument for."""
    for option, given, kind in (("callbacks", callbacks, Callback), ("logger", loggers, Logger)):
        if wrong := [item for item in given if not isinstance(item, kind)]:
            raise ConfigError(f"{option} takes a Lightning {kind.__name__}, not {wrong[0]!r}.")
    for name in options:
        if name in _SET_BY_TRAINING:
            raise ConfigError(f"{name} is an option of its own. Give it as {name}=..., not as the Trainer's.")
        if name not in TRAINER_ARGUMENTS:
            raise ConfigError(f"The Trainer has no option {name!r}. {nearest(name, TRAINER_ARGUMENTS)}")


def build_trainer(options: dict[str, Any]) -> Trainer:
    """A Trainer that writes and shows nothing but what `options` ask for."""
    devices = options["devices"]
    callbacks = options["callbacks"]
    processes = (devices if isinstance(devices, int) else len(devices)) * options["num_nodes"]
    plugins = options.get("plugins") or []
    plugins = list(plugins) if isinstance(plugins, list | tuple) else [plugins]
    if options["num_nodes"] == 1 and not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        # Or Lightning would take the fit for one task of whatever SLURM job it happens to run in.
        plugins.append(LightningEnvironment())
    defaults = {
        # Spawned workers live for this fit alone; plain DDP would run the whole program again in each.
        "strategy": "ddp_spawn" if processes > 1 else "auto",
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
        "enable_progress_bar": any(isinstance(callback, ProgressBar) for callback in callbacks),
        "enable_model_summary": any(isinstance(callback, ModelSummary) for callback in callbacks),
        "num_sanity_val_steps": 0,
        "use_distributed_sampler": False,
        "inference_mode": False,
    }
    try:
        return Trainer(**defaults | options | {"plugins": plugins})
    except (TypeError, ValueError, ModuleNotFoundError) as error:
        raise ConfigError(f"Lightning refuses the trainer's options: {error}") from error


@contextmanager
def lightning_as_a_library(is_asked_to_speak: bool) -> Iterator[None]:
    """Keep Lightning from changing the program around it: its output, its signals and torch's flags."""
    is_deterministic = torch.are_deterministic_algorithms_enabled()
    only_warns = torch.is_deterministic_algorithms_warn_only_enabled()
    benchmarks = torch.backends.cudnn.benchmark
    try:
        with _quiet_lightning(is_asked_to_speak), _usual_signals():
            yield
    except MisconfigurationException as error:
        raise ConfigError(f"Lightning refuses the trainer's options: {error}") from error
    finally:
        torch.backends.cudnn.benchmark = benchmarks
        if torch.are_deterministic_algorithms_enabled() != is_deterministic:
            torch.use_deterministic_algorithms(is_deterministic, warn_only=only_warns)


@contextmanager
def _usual_signals() -> Iterator[None]:
    """Lightning answers Ctrl-C by exiting and ignoring the next one, and SIGTERM by exiting with status 0."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as error:
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, handler)
        raise error.__context__ from None


@contextmanager
def _quiet_lightning(is_asked_to_speak: bool) -> Iterator[None]:
    # Summaries and profiles have loggers of their own; banners and tips come through `utilities`.
    below = ".utilities.rank_zero" if is_asked_to_speak else ""
    loggers = [logging.getLogger(f"lightning.{package}{below}") for package in ("pytorch", "fabric")]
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
