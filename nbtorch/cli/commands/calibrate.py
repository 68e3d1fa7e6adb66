"""`nbtorch calibrate`: new limits for a trained monitor or plant."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf

from nbtorch.cli.commands.adapt import STORE
from nbtorch.cli.configuration import as_yaml, plain
from nbtorch.cli.objects import load_detector
from nbtorch.cli.output import output_folder
from nbtorch.cli.tables import has_data, new_table
from nbtorch.data.runs import describe_duration, to_seconds
from nbtorch.errors import ConfigError, OutputError, counted
from nbtorch.files import atomic_write, write_json, write_text
from nbtorch.monitoring.false_alarms import FALSE_ALARM_TARGETS
from nbtorch.monitoring.monitor import Monitor

_MOST_LIMITS = 5  # More would not fit a line, and metrics.json has them all.


def run(config: DictConfig) -> None:
    """Write a new checkpoint with the limits asked for, leaving the old one as it is."""
    if all(config[option] is None for option in (*FALSE_ALARM_TARGETS, "rule")) and not has_data(config.data):
        raise ConfigError(
            "Say what to change: false_alarm_rate, time_between_false_alarms, rule or data.path."
        )
    monitor = load_detector(config.ckpt)
    before = monitor.summary_
    home = Path(config.ckpt).expanduser().parent
    with output_folder(config, "calibrate", ["model.ckpt", "metrics.json"]) as folder:
        check_no_store(folder, home)
        monitor.calibrate(
            config.false_alarm_rate,
            time_between_false_alarms=config.time_between_false_alarms,
            normal=new_table(config.data, monitor) if has_data(config.data) else None,
            rule=plain(config.rule),
        )
        monitor.save(folder / "model.ckpt")
        if isinstance(monitor, Monitor):
            carry_over(home, folder, monitor)
        write_json(folder / "metrics.json", monitor.summary_)
        print(f"Before: {_setting(before)}\nNow: {_setting(monitor.summary_)}")


def check_no_store(folder: Path, home: Path) -> None:
    """Raise if the new checkpoint would come to lie beside the store of another."""
    if (folder / STORE).exists() and not folder.samefile(home):
        raise OutputError(f"{folder} holds an adaptation store of its own. Choose another out.")


def carry_over(home: Path, folder: Path, monitor: Monitor) -> None:
    """`adapt` looks beside a checkpoint for its store, or for the config that names its training data."""
    if (home / STORE).is_file() and not (folder / STORE).exists():
        with atomic_write(folder / STORE) as file:
            file.write((home / STORE).read_bytes())
    trained = _training_config(home)
    there = folder / "config.yaml"
    if trained is not None and (not there.exists() or _training_config(folder) is not None):
        trained.update(
            {name: getattr(monitor, name) for name in FALSE_ALARM_TARGETS}, rule=monitor.rule_.settings()
        )
        write_text(there, as_yaml(trained))


def _training_config(folder: Path) -> DictConfig | None:
    """The folder's `config.yaml`, if `train` wrote it."""
    with suppress(OSError, UnicodeError, yaml.YAMLError):
        config = OmegaConf.load(folder / "config.yaml")
        keys_of_train = {"task", "data", "model", "trainer", *FALSE_ALARM_TARGETS}
        if isinstance(config, DictConfig) and keys_of_train <= set(config):
            return config
    return None


def _setting(summary: dict[str, Any]) -> str:
    if "relations" in summary:
        each = "".join(f"\n  {name}: {_setting(own)}" for name, own in summary["relations"].items())
        return f"a false alarm rate of {100 * summary['false_alarm_rate']:.3g} % in all.{each}"
    between = summary["time_between_false_alarms"]
    rule = summary["rule"]
    limit = f"{summary['limits']['score']:.4g}"
    members = [f"{name} {own:.4g}" for name, own in summary["limits"].items() if name != "score"]
    if 1 < len(members) <= _MOST_LIMITS:  # They scale the score, so its own limit may move either way.
        limit += f" on a score scaled by the limits {', '.join(members)},"
    rate = 100 * summary["false_alarm_rate"]
    apart = "" if between is None else f", which puts false events {_span(between)} or more apart on average"
    return (
        f"limit {limit} for a false alarm rate of {rate:.3g} %{apart}; "
        f"an alarm takes {rule['k']} of {counted(rule['n'], 'row')}."
    )


def _span(between: str | int) -> str:
    if isinstance(between, str):
        return describe_duration(to_seconds("time_between_false_alarms", between))
    return counted(between, "row")
