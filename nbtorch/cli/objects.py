"""From config nodes to objects."""

from pathlib import Path
from typing import Any

from hydra.utils import get_object
from omegaconf import DictConfig

from nbtorch import checkpoint
from nbtorch.cli.configuration import plain
from nbtorch.cli.training.folder import CURVES, UNFINISHED
from nbtorch.errors import ConfigError, nearest
from nbtorch.monitoring.monitor import Monitor
from nbtorch.operations.plant.plant import Plant
from nbtorch.parts import Part, PartT, build
from nbtorch.training.training import Training


def instantiate(node: Any) -> Any:
    """Build whatever has a `_target_`, at any depth. Unlike Hydra's, its errors reach the user as raised."""
    node = plain(node)
    if isinstance(node, list):
        return [instantiate(item) for item in node]
    if not isinstance(node, dict):
        return node
    settings = {key: instantiate(value) for key, value in node.items() if key != "_target_"}
    if "_target_" not in node:
        return settings
    try:
        target = get_object(node["_target_"])
    except (ImportError, ValueError) as error:
        raise ConfigError(f"Cannot import the _target_ {node['_target_']!r}. Check its spelling.") from error
    try:
        return (
            build(target, settings)
            if isinstance(target, type) and issubclass(target, Part)
            else target(**settings)
        )
    except TypeError as error:
        raise ConfigError(f"An option of {target.__name__} has the wrong name or type: {error}") from error


def load_detector(path: str) -> Monitor | Plant:
    """The monitor or plant in a checkpoint."""
    trained = checkpoint.load(path)
    if not isinstance(trained, Monitor | Plant):
        raise checkpoint.wrong_kind(path, trained, "Monitor or Plant")
    return trained


def trainer_settings(trainer: DictConfig) -> dict[str, Any]:
    """The arguments of a `Training` that the group `trainer` sets, with Lightning's in `trainer_options`."""
    from nbtorch.training.trainers import TRAINER_ARGUMENTS

    given = {name: value for name, value in instantiate(trainer).items() if value is not None}
    known = [*Training.defaults(), *TRAINER_ARGUMENTS]
    for name in given:
        if name not in known:
            raise ConfigError(f"trainer has no option {name!r}. {nearest(name, known)}")
        if name in ("callbacks", "logger", "optimizer", "scheduler", "seed"):
            raise ConfigError(f"{name} is an option of its own: write {name}=..., not trainer.{name}=....")
    further = {name: given.pop(name) for name in list(given) if name not in Training.defaults()}
    return given | ({"trainer_options": further} if further else {})


def training_from(config: DictConfig, folder: Path | None = None) -> Training:
    """The groups that say how to train, and `seed`. With a folder, curves and progress are kept in it."""
    settings = trainer_settings(config.trainer) | {"seed": config.seed}
    for group in ("optimizer", "scheduler"):
        options = plain(config.get(group)) or {}
        settings |= {group: options.pop("name", None), f"{group}_options": options or None}
    if folder is None:
        return build(Training, settings)
    loggers = {name: node for name, node in (plain(config.get("logger")) or {}).items() if node}
    has_curves = "logger" not in config or loggers.get("tensorboard") is True
    for node in loggers.values():
        if isinstance(node, dict) and node.get("save_dir", "") is None:
            node["save_dir"] = str(folder)
    settings |= {
        "logger": [instantiate(node) for node in loggers.values() if node is not True] or None,
        "callbacks": [instantiate(n) for n in (plain(config.get("callbacks")) or {}).values() if n] or None,
        "log_dir": folder / CURVES if has_curves else None,
        "resume_dir": folder / UNFINISHED,
        "progress": True,
    }
    if any(settings.get(name) for name in ("logger", "callbacks", "trainer_options")):
        further = settings.get("trainer_options", {})
        settings["trainer_options"] = {"default_root_dir": folder / "lightning", **further}
    return build(Training, settings)


def unfitted(kind: type[PartT], config: DictConfig, training: Training) -> PartT:
    """The `Monitor` or `Forecaster` that a config describes."""
    settings = {name: instantiate(config[name]) for name in kind.defaults() if name in config}
    roles = {role: plain(config.data.get(role)) for role in ("inputs", "target")}
    return build(kind, settings | roles | {"training": training})
