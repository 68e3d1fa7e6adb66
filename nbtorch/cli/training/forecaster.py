"""The parts of `nbtorch train` for `task=forecaster` and `task=soft_sensor`."""

from typing import Any

import numpy as np
import pandas as pd
from omegaconf import DictConfig, OmegaConf

from nbtorch.cli.configuration import CONF, plain
from nbtorch.cli.objects import unfitted
from nbtorch.cli.output import say
from nbtorch.cli.tables import dataset_from, training_table
from nbtorch.cli.training.folder import TrainingFolder
from nbtorch.data.columns import as_names
from nbtorch.datasets.series import Series
from nbtorch.errors import ConfigError, counted, listed, warn
from nbtorch.forecasting.forecaster import Forecaster
from nbtorch.forecasting.soft_sensor import SoftSensor
from nbtorch.training.training import Training

_CLEARLY_WORSE = 1.1  # A smaller ratio of two held-out errors may be chance.
_CANDIDATES_NAMED = 3


def train_forecaster(config: DictConfig, training: Training, folder: TrainingFolder) -> dict[str, Any]:
    """Fit and save a forecaster. A named data set's test records are backtested too."""
    forecaster = unfitted(Forecaster, _with_model(config), training)
    forecaster = forecaster.clone(timezone=forecaster.timezone or config.data.get("timezone"))
    history = series_table(config.data)
    if forecaster.target is None and history.shape[1] > len(forecaster.inputs or []) + 1:
        raise ConfigError(
            f"Say what to forecast, as data.target=NAME. The columns are {listed(history, 16)}."
        )
    say(f"Training on {len(history):,} rows, in {counted(forecaster.folds, 'fold')}.")
    folder.save(forecaster.fit(history, progress=lambda line: say(f"  {line}")))
    metrics = dict(forecaster.summary_)
    _describe_forecaster(metrics, [str(name) for name in history])
    # Relative to repeating the last value, so that targets in different units weigh alike.
    errors = [
        e["horizon_rmse"] / e["naive_horizon_rmse"]
        for e in metrics["held_out"].values()
        if e["naive_horizon_rmse"]
    ]
    if errors:
        metrics["validation"] = {"error": float(np.mean(errors)), "loss": float(np.mean(errors)) ** 2}
    dataset = dataset_from(config.data)
    if isinstance(dataset, Series):
        from nbtorch.report.forecast import backtest_sentences

        metrics["evaluation"] = {}
        for number, (name, trial) in enumerate(dataset.trials().items()):
            backtest = forecaster.backtest(trial.frame, start=trial.start)
            metrics["evaluation"][name] = backtest.summary()
            print(f"On the record {name!r}:", *backtest_sentences(metrics["evaluation"][name]))
            if not number:
                backtest.report(folder.path / "report.html")
    return metrics


def train_soft_sensor(config: DictConfig, training: Training, folder: TrainingFolder) -> dict[str, Any]:
    """Fit and save a soft sensor."""
    if plain(config.model) != plain(OmegaConf.load(CONF / "model" / "default.yaml")):
        raise ConfigError("A soft sensor chooses its own model. Leave out model.")
    sensor = unfitted(SoftSensor, config, training)
    history = series_table(config.data)
    say(f"Training on {len(history):,} rows.")
    folder.save(sensor.fit(history, progress=lambda line: say(f"  {line}")))
    about = sensor.summary_
    errors = sensor.summary_["held_out"]
    print(
        f"{about['target']} is estimated from {listed(about['inputs'])}. It has "
        f"{counted(about['readings'], 'reading')}, about {about['between_readings']} apart."
    )
    print(
        f"RMSE on held-out readings: {errors['updated_rmse']:.4g} with the bias updated (last reading "
        f"{errors['last_reading_rmse']:.4g}); {errors['inputs_alone_rmse']:.4g} from the inputs alone "
        f"(mean {errors['mean_rmse']:.4g})."
    )
    error = errors["updated_rmse"] / (errors["last_reading_rmse"] or np.inf)
    return about | {"validation": {"error": error, "loss": error**2}}


def series_table(data: DictConfig) -> pd.DataFrame:
    """The rows to fit on. A slow target is not held unless the user asks, or it would pass for measured."""
    if "_target_" not in data and data.hold is None and data.sensors is None and data.target is not None:
        data = data.copy()
        data.hold = dict.fromkeys(as_names(plain(data.target)), False)
    return training_table(data)


def is_blend(model: DictConfig) -> bool:
    """Whether the group `model` is that of conf/model/blend.yaml."""
    return model.get("kind") == "blend"


def _with_model(config: DictConfig) -> DictConfig:
    """The config with the model that is meant: the blend, unless an option of a NARX is set."""
    if not is_blend(config.model):
        return config
    options = {key: value for key, value in plain(config.model).items() if key != "kind"}
    is_untouched = plain(config.model) == plain(OmegaConf.load(CONF / "model" / "blend.yaml"))
    chosen = config.copy()
    chosen.model = None if is_untouched else {"_target_": "nbtorch.NARX", **options}
    return chosen


def _describe_forecaster(summary: dict[str, Any], columns: list[str]) -> None:
    for target, errors in summary["held_out"].items():
        free_run = "diverges" if errors["free_run_diverged"] else f"{errors['free_run_rmse']:.4g}"
        print(
            f"{target}, RMSE on held-out rows: one step {errors['one_step_rmse']:.4g}; up to "
            f"{summary['horizon']} steps {errors['horizon_rmse']:.4g} "
            f"(naive {errors['naive_horizon_rmse']:.4g}); free run {free_run} "
            f"(mean {errors['mean_rmse']:.4g})."
        )
        if "weights" in summary:
            heaviest = list(summary["weights"][target]["horizon"].items())[:_CANDIDATES_NAMED]
            print(f"  Most weight: {'; '.join(f'{name} {100 * share:.0f} %' for name, share in heaviest)}.")
        if errors["horizon_rmse"] > _CLEARLY_WORSE * errors["naive_horizon_rmse"]:
            warn(f"Repeating the last value forecasts {target!r} better. Try a simpler model, or more data.")
    print(f"A forecast needs {summary['history_needed']} rows of history.")
    if summary["calendar"]:
        zone = f" in {summary['timezone']}" if summary["timezone"] else ""
        advice = " If people there keep other hours, set timezone." if summary["timezone"] == "UTC" else ""
        print(f"It reads the calendar{zone}: {', '.join(summary['calendar'])}.{advice}")
    if not summary["inputs"] and (unused := [name for name in columns if name not in summary["targets"]]):
        print(f"Not used: {listed(unused)}. Name those whose future you will know in data.inputs.")
