"""The folder of a training run, which may be killed at any moment and then repeated.

`config.yaml` is written before the model, so that a saved model always has one. `metrics.json` is written
last, and marks the run as finished. Until then the subfolder `unfinished` holds what a repeat needs.
"""

import json
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from nbtorch.checkpoint import Stored
from nbtorch.cli.configuration import as_yaml
from nbtorch.files import write_json, write_text

MODEL = "model.ckpt"
CONFIG = "config.yaml"
METRICS = "metrics.json"
UNFINISHED = "unfinished"
CURVES = "tensorboard"

_EARLIER_CURVES = "earlier_curves.json"


class TrainingFolder:
    """Writes the results of one `train` in a safe order.

    Attributes:
        config: The run's config without its folder, so that it can be used again.
    """

    def __init__(self, path: Path, config: DictConfig) -> None:
        self.path = path
        self.config = config.copy()
        self.config.out = None
        self.config.overwrite = False
        self._unfinished = path / UNFINISHED

    @property
    def has_saved_progress(self) -> bool:
        """Whether an interrupted run has left weights to resume from."""
        return any(self._unfinished.glob("*.ckpt"))

    def holds_unfinished_twin(self) -> bool:
        """Whether the results here are those of this very config, from a run that did not reach its end."""
        if not self._unfinished.is_dir() or (self.path / METRICS).exists():
            return False
        try:
            return (self.path / CONFIG).read_text(encoding="utf-8") == as_yaml(self.config)
        except (OSError, UnicodeError):
            return False

    def note_earlier_curves(self) -> None:
        """List the curves of the finished run that this one will replace. They stay until it has."""
        listing = self._unfinished / _EARLIER_CURVES
        # After an interruption the folder holds this run's curves too, so the first list stands.
        if self.has_saved_progress or not (self.path / MODEL).exists():
            return
        files = [path for path in (self.path / CURVES).rglob("*") if path.is_file()]
        write_json(listing, [path.relative_to(self.path / CURVES).as_posix() for path in files])

    def save(self, trained: Stored) -> None:
        """Write the config, and then the model."""
        self._unfinished.mkdir(exist_ok=True)
        write_text(self.path / CONFIG, as_yaml(self.config))
        trained.save(self.path / MODEL)

    def finish(self, metrics: dict[str, Any]) -> None:
        """Write the last result."""
        write_json(self.path / METRICS, metrics)

    def clean_up(self) -> None:
        """Once the new results are in place: remove the replaced run's curves, and the saved progress."""
        curves = self.path / CURVES
        with suppress(OSError, ValueError):
            earlier = json.loads((self._unfinished / _EARLIER_CURVES).read_text(encoding="utf-8"))
            # The deepest first, so that a folder is empty when its turn comes.
            for path in sorted(curves.rglob("*"), reverse=True):
                if path.relative_to(curves).as_posix() in earlier:
                    path.unlink()
                elif path.is_dir() and not any(path.iterdir()):
                    path.rmdir()
        shutil.rmtree(self._unfinished, ignore_errors=True)

    def abandon(self) -> None:
        """After a failure that left nothing to resume or to replace: leave no trace of the attempt."""
        is_half_written = (self.path / CONFIG).exists() and not (self.path / METRICS).exists()
        if not self.has_saved_progress and not is_half_written:
            shutil.rmtree(self._unfinished, ignore_errors=True)
