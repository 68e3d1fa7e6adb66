"""`nbtorch train`: fit a monitor, plant, forecaster or soft sensor, and write what it takes to use it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from omegaconf import DictConfig
from torch.utils.tensorboard import SummaryWriter

from nbtorch.cli.commands.evaluate import evaluate_tests
from nbtorch.cli.configuration import plain
from nbtorch.cli.objects import instantiate, training_from, unfitted
from nbtorch.cli.output import output_folder, say, typed
from nbtorch.cli.tables import dataset_from, healthy_table, write_abnormal_periods
from nbtorch.cli.training.folder import CONFIG, CURVES, METRICS, MODEL, TrainingFolder
from nbtorch.cli.training.forecaster import is_blend, train_forecaster, train_soft_sensor
from nbtorch.cli.training.report import REPORT_FILES, write_training_report
from nbtorch.errors import ConfigError, NbtorchError, counted, listed, nearest, warn
from nbtorch.monitoring.monitor import Monitor
from nbtorch.monitoring.validation import tensorboard_pages, validation_figures
from nbtorch.operations.plant.plant import Plant
from nbtorch.parts import build
from nbtorch.report.tensorboard import write_pages
from nbtorch.training.training import Training
from nbtorch.wording.sentences import describe_proposal

_ONLY_FOR_OPTIMISERS = (
    "optimizer",
    "optimizer_options",
    "scheduler",
    "scheduler_options",
    "max_epochs",
    "patience",
    "restarts",
    "callbacks",
    "logger",
    "trainer_options",
)
# A fit that holds no rows out lacks this figure, which only a sweeper minds.
_USUAL_OBJECTIVE = "validation.loss"
# The figures of metrics.json that HParams shows, in this order.
_COMPARED = ("validation", "evaluation", "held_out", "false_alarm_rate", "limits")


def run(config: DictConfig) -> float | list[float] | None:
    """Train, and write the checkpoint, the config and the metrics. Returns the `objective`, for a sweeper."""
    train, further_results = {
        "monitor": (_train_monitor, [*REPORT_FILES, "evaluation.csv"]),
        "plant": (_train_plant, [*REPORT_FILES, "evaluation.csv"]),
        "forecaster": (train_forecaster, ["report.html"]),
        "soft_sensor": (train_soft_sensor, []),
    }[config.task]
    if is_blend(config.model) and config.task != "forecaster":
        raise ConfigError("model=blend is a forecaster. Add task=forecaster, or choose another model.")
    results = [MODEL, CONFIG, METRICS, *further_results]

    def is_repeat(path: Path) -> bool:
        return TrainingFolder(path, config).holds_unfinished_twin()

    with output_folder(config, "train", results, may_replace=is_repeat) as path:
        folder = TrainingFolder(path, config)
        training = training_from(config, path)
        if folder.has_saved_progress:
            say("Found an interrupted run here. Training resumes it if data and settings are the same.")
        folder.note_earlier_curves()
        try:
            metrics = train(config, training, folder)
        except NbtorchError:
            folder.abandon()
            raise
        is_tuned = any(getattr(training, name) is not None for name in _ONLY_FOR_OPTIMISERS)
        if is_tuned and not training.has_run:
            warn("This model was fitted without an optimiser, so the options for one had no effect.")
        if training.log_dir is not None:
            _log_hyperparameters(path / CURVES, folder.config, metrics)
            print(f"See the curves with: tensorboard --logdir {typed(str(path))}")
        folder.finish(metrics)
    folder.clean_up()
    return _objective(plain(config.objective), metrics)


def _objective(wanted: str | list[str], metrics: dict[str, Any]) -> Any:
    if isinstance(wanted, list):
        return [_objective(name, metrics) for name in wanted]
    figures = {key.replace("/", "."): v for key, v in _flat(metrics, depth=6) if isinstance(v, int | float)}
    if wanted not in figures and wanted != _USUAL_OBJECTIVE:
        raise ConfigError(
            f"The objective {wanted!r} is not a figure of metrics.json. {nearest(wanted, figures)}"
        )
    return figures.get(wanted)


def _train_monitor(config: DictConfig, training: Training, folder: TrainingFolder) -> dict[str, Any]:
    """Fit and save a monitor. A named data set's test runs are evaluated too."""
    monitor = unfitted(Monitor, config, training)
    normal = healthy_table(config.data, monitor)
    say(f"Training on {len(normal):,} rows of {counted(normal.shape[1], 'column')}.")
    folder.save(monitor.fit(normal))
    metrics = monitor.summary_
    write_abnormal_periods(folder.path, metrics, config.data)
    sensors = len(monitor.sensors_)
    rate = 100 * metrics["false_alarm_rate"]
    print(f"{metrics['model']} monitors {counted(sensors, 'sensor')}, set for {rate:.3g} % false alarms.")
    calibration = metrics["calibration"]
    if outcome := calibration.get("outcome") or calibration.get("message"):
        print(outcome)  # Any doubt about it was a warning already.
    _describe_sensitivity(metrics, has_report=config.get("report", True))
    if proposed := metrics["proposed_inputs"]:
        print(describe_proposal(proposed))
    if training.log_dir is not None:
        write_pages(folder.path / CURVES, tensorboard_pages(monitor, normal))
    write_training_report(folder.path, monitor, normal, config)
    metrics = metrics | {"validation": validation_figures(monitor)}
    return metrics | evaluate_tests(folder.path, monitor, dataset_from(config.data))


def _describe_sensitivity(summary: dict[str, Any], has_report: bool) -> None:
    if unwatched := summary.get("unwatched"):
        print(
            f"It cannot find a lasting bias in {listed(unwatched)}. Jumps, noise and a stuck reading may "
            "still be found."
        )
    if "detectable_bias" in summary:
        where = "report.html and sensors.csv" if has_report else "metrics.json, under detectable_bias"
        print(f"The smallest bias that it finds in each sensor is listed in {where}.")


def _train_plant(config: DictConfig, training: Training, folder: TrainingFolder) -> dict[str, Any]:
    """Fit every relation of a plant, and save them all in one checkpoint. Test runs are evaluated too."""
    description = plain(config.plant)
    plant = build(Plant, description) if isinstance(description, dict) else Plant.from_yaml(str(description))
    if config.false_alarm_rate is not None:
        plant = plant.clone(false_alarm_rate=config.false_alarm_rate)
    if (model := instantiate(config.model)).kind != "default":
        plant = plant.clone(shared={**(plant.shared or {}), "model": model})
    dataset = dataset_from(config.data)
    normal = healthy_table(config.data, plant)
    say(f"Training on {len(normal):,} rows.")
    plant = plant.clone(training=training).fit(normal, progress=lambda name: say(f"Relation {name}"))
    folder.save(plant)
    about = plant.summary_
    write_abnormal_periods(folder.path, about, config.data)
    print(
        f"{about['name']} has {counted(len(about['relations']), 'relation')} in "
        f"{counted(len(about['components']), 'component')}, set for {100 * about['false_alarm_rate']:.3g} % "
        "false alarms in all."
    )
    write_training_report(folder.path, plant, normal, config)
    each = pd.DataFrame([validation_figures(monitor) for monitor in plant.monitors_.values()])
    validation = {name: float(each[name].mean()) for name in ("loss", "error") if name in each}
    return about | {"validation": validation} | evaluate_tests(folder.path, plant, dataset)


def _log_hyperparameters(folder: Path, config: DictConfig, metrics: dict[str, Any]) -> None:
    compared = {key: metrics[key] for key in _COMPARED if key in metrics}
    settings = {key: value for key, value in _flat(plain(config)) if value is not None}
    figures = {key: value for key, value in _flat(compared, depth=3) if isinstance(value, float)}
    with SummaryWriter(str(folder)) as writer:
        writer.add_hparams(settings, figures, run_name=".")


def _flat(values: dict[str, Any], depth: int = 4) -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if not isinstance(value, dict):
            yield key, str(value) if isinstance(value, list) else value
        elif depth > 1:
            yield from ((f"{key}/{inner}", item) for inner, item in _flat(value, depth - 1))
