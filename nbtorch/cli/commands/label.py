"""`nbtorch label`: add a labelled event to a store of fault patterns, remove a label, or list the store."""

from pathlib import Path

from omegaconf import DictConfig

from nbtorch import checkpoint
from nbtorch.cli.tables import new_table
from nbtorch.errors import ConfigError, check_share, counted
from nbtorch.files import locked, output_error
from nbtorch.monitoring.monitor import Monitor
from nbtorch.operations.patterns import Patterns

_SECONDS_OF_PATIENCE = 120


def run(config: DictConfig) -> None:
    """Change the store as asked, and show what it holds."""
    path = Path(config.patterns).expanduser()
    if (config.label is None) != (config.ckpt is None):
        raise ConfigError(
            "To label an event, give label=TEXT, the monitor in ckpt and the data in data.path."
        )
    if config.label is None and config.remove is None and config.threshold is None:
        patterns = checkpoint.load_as(Patterns, path)
    else:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            # Two runs take turns, so that both their labels land.
            busy = f"Another run is changing {path}. Try again when it is done."
            with locked(path.with_name(f".{path.name}.lock"), busy, _SECONDS_OF_PATIENCE):
                patterns = _changed(config, path)
                patterns.save(path)
        except OSError as error:
            raise output_error(path, error) from error
    for example in patterns.examples.itertuples():
        print(f"  {example.label}: {example.start} to {example.end}, mostly in {', '.join(example.sensors)}")
    count = len(patterns.examples)
    print(f"{path.resolve()} holds {counted(count, 'labelled event')}. Add patterns={path} to detect.")


def _changed(config: DictConfig, path: Path) -> Patterns:
    patterns = checkpoint.load_as(Patterns, path) if path.exists() or config.label is None else Patterns()
    if config.threshold is not None:
        check_share("threshold", config.threshold)
        patterns.threshold = config.threshold
    if config.remove is not None:
        patterns.remove(str(config.remove))
    if config.label is not None:
        monitor = checkpoint.load_as(Monitor, config.ckpt)
        data = new_table(config.data, monitor)
        patterns.add(config.label, monitor, data, event=config.event, start=config.start, end=config.end)
    return patterns
