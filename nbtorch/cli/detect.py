"""`nbtorch detect`: opens the checkpoint, and hands it to the module that knows its kind."""

import importlib

from omegaconf import DictConfig

from nbtorch import checkpoint
from nbtorch.cli.output import output_folder
from nbtorch.errors import CheckpointError

_MODULES = {"Monitor": "detect_monitor", "Plant": "detect_plant"}


def run(config: DictConfig) -> None:
    """Score new data with a monitor or a plant."""
    trained = checkpoint.load(config.ckpt)
    kind = type(trained).__name__
    if kind not in _MODULES:
        mend = (
            "Use `nbtorch forecast` with it." if kind == "Forecaster" else "Give the model.ckpt of a monitor."
        )
        raise CheckpointError(f"{config.ckpt} holds a {kind}, which detects nothing. {mend}")
    module = importlib.import_module(f"nbtorch.cli.{_MODULES[kind]}")
    with output_folder(config, "detect", module.RESULTS) as folder:
        module.detect(trained, config, folder)
