"""`nbtorch forecast`: forecast, backtest or simulate with a forecaster, or estimate with a soft sensor."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from omegaconf import DictConfig, OmegaConf

from nbtorch import checkpoint
from nbtorch.cli.output import noted_warnings, output_folder
from nbtorch.cli.tables import dataset_from, new_table
from nbtorch.data.columns import as_names, folded, numeric_values
from nbtorch.data.provenance import reading_warnings
from nbtorch.data.runs import named_runs
from nbtorch.datasets.series import Series
from nbtorch.errors import ConfigError, DataError, check_choice, check_share, counted, listed
from nbtorch.files import write_csv, write_json
from nbtorch.forecasting.forecaster import Forecaster
from nbtorch.forecasting.soft_sensor import SoftSensor
from nbtorch.forecasting.timeline import row_at
from nbtorch.metrics.forecast import score_forecast
from nbtorch.report.forecast import backtest_sentences, forecast_chart, write_forecast_report

_RESULTS = ["forecast.csv", "backtest.csv", "by_step.csv", "all_metrics.csv", "simulation.csv"]
_RESULTS += ["estimate.csv", "metrics.json", "report.html"]
_OPTIONS = {
    "forecast": ("horizon", "future", "coverage"),
    "backtest": ("horizon", "every", "season", "coverage", "metrics"),
    "simulate": ("future",),
}
_HORIZONS_SHOWN = 4


def run(config: DictConfig) -> None:
    """Write the tables of the chosen mode, and a report."""
    check_choice("mode", config.mode, _OPTIONS)
    forecaster = checkpoint.load(config.ckpt)
    if isinstance(forecaster, SoftSensor):
        _estimate(forecaster, config)
        return
    if not isinstance(forecaster, Forecaster):
        raise checkpoint.wrong_kind(config.ckpt, forecaster, "Forecaster")
    for option in sorted(set().union(*_OPTIONS.values()) - set(_OPTIONS[config.mode])):
        if config[option] is not None:
            raise ConfigError(f"{option} has no meaning with mode={config.mode}. Leave it out.")
    for role, trained in (("target", forecaster.targets_), ("inputs", forecaster.inputs_)):
        named = [] if "_target_" in config.data else as_names(config.data.get(role))
        if unused := [name for name in named if folded(name) not in map(folded, trained)]:
            raise ConfigError(f"Training fixed data.{role}, without {listed(unused)}. Leave the option out.")
    if config.coverage is not None:
        check_share("coverage", config.coverage)
        forecaster.coverage = config.coverage
    with output_folder(config, "forecast", _RESULTS) as folder:
        data = new_table(config.data, forecaster)
        start = config.start
        if start is None and isinstance(dataset := dataset_from(config.data), Series):
            start = dataset.trial().start
        work = {"forecast": _forecast, "backtest": _backtest, "simulate": _simulate}[config.mode]
        print(*work(forecaster, data, start, config, folder), sep="\n")


def _forecast(
    forecaster: Forecaster, data: pd.DataFrame, start: Any, config: DictConfig, folder: Path
) -> list[str]:
    data = _last_run(data)
    targets = _targets(forecaster, data)
    if start is None:  # Rows after the last reading hold the inputs to come.
        start = len(data) - int(targets.notna().any(axis=1).to_numpy()[::-1].argmax())
    history, future = _split(forecaster, data, start, config)
    if forecaster.inputs_ and not len(future):
        raise DataError(
            f"This model needs the future of {listed(forecaster.inputs_)}. Give it as future=FILE, or as "
            "last rows of the data with a blank target. To try the model on the past, use mode=backtest."
        )
    horizon = config.horizon
    if horizon is None and config.future is None and targets.iloc[len(history) :].notna().any(axis=None):
        horizon = min(forecaster.horizon_, len(future))
    with noted_warnings() as warned:
        table = forecaster.forecast(history, horizon, future if len(future) else None)
    several = isinstance(table.columns, pd.MultiIndex)
    names = (
        [f"{target}_{field}" if target else field for field, target in table] if several else table.columns
    )
    write_csv(folder / "forecast.csv", table.set_axis(names, axis=1))

    shown = targets.iloc[
        max(len(history) - _HORIZONS_SHOWN * max(len(table), 12), 0) : len(history) + len(table)
    ]
    charts = {
        target: forecast_chart(shown[target], _own_columns(table, target) if several else table)
        for target in forecaster.targets_
    }
    sentences = [
        f"Forecast {counted(len(table), 'step')}, from {table.index[0]} to {table.index[-1]}, with "
        f"{100 * forecaster.coverage:g} % intervals."
    ]
    if "known" in table and (unknown := int((~table["known"]).sum())):
        sentences.append(f"In {unknown} of them the conditions are unlike those of training.")
    sentences += _divergence(table["forecast"])
    write_forecast_report(
        folder / "report.html", "Forecast", sentences + reading_warnings(data) + warned, charts
    )
    return sentences


def _backtest(
    forecaster: Forecaster, data: pd.DataFrame, start: Any, config: DictConfig, folder: Path
) -> list[str]:
    check_choice("metrics", config.metrics or "main", ("main", "all"))
    with noted_warnings() as warned:
        backtest = forecaster.backtest(
            data, config.horizon, start=start, every=config.every, season=config.season
        )
    write_csv(folder / "backtest.csv", backtest.forecasts, index=False)
    write_csv(folder / "by_step.csv", backtest.by_step)
    write_json(folder / "metrics.json", summary := backtest.summary())
    if config.metrics == "all":
        write_csv(folder / "all_metrics.csv", backtest.all_metrics)
    backtest.report(folder / "report.html", notes=warned, all_metrics=config.metrics == "all")
    return backtest_sentences(summary)


def _simulate(
    forecaster: Forecaster, data: pd.DataFrame, start: Any, config: DictConfig, folder: Path
) -> list[str]:
    data = _last_run(data)
    has_targets = {folded(name) for name in forecaster.targets_} <= {folded(name) for name in data}
    if start is None:
        start = len(data) if config.future is not None else forecaster.memory * has_targets
    history, future = _split(forecaster, data, start, config)
    with noted_warnings() as warned:
        table = forecaster.simulate(future, history if len(history) else None)
    write_csv(folder / "simulation.csv", table)

    origin = f"{len(history)} rows of history" if len(history) else "no history"
    sentences = [f"Simulated {len(table):,} rows in free run, starting from {origin}."]
    scores = {}
    observed = _targets(forecaster, future) if has_targets and config.future is None else table * np.nan
    diverged = _divergence(table)
    for target, measured in observed.items():
        if measured.notna().any() and not diverged:
            scores[target] = score_forecast(table[target], measured)
            scores[target]["rows"] = rows = int(measured.notna().sum())
            rmse = scores[target]["rmse"]
            sentences.append(f"{target}: the free-run RMSE is {rmse:.4g}, over {counted(rows, 'row')}.")
    write_json(folder / "metrics.json", {"diverged": bool(diverged), "free_run": scores})
    charts = {
        name: forecast_chart(observed[name], table[name].to_frame("forecast"), "free run") for name in table
    }
    write_forecast_report(
        folder / "report.html", "Simulation", sentences + diverged + reading_warnings(data) + warned, charts
    )
    return sentences + diverged


def _estimate(sensor: SoftSensor, config: DictConfig) -> None:
    """Write a soft sensor's estimates, and score them wherever the data have a reading."""
    given = [
        name
        for name in ("horizon", "future", "start", "every", "season", "metrics")
        if config[name] is not None
    ]
    if given or config.mode != "forecast":
        raise ConfigError(f"{[*given, 'mode'][0]} has no meaning for a soft sensor. Leave it out.")
    coverage = sensor.coverage if config.coverage is None else config.coverage
    with output_folder(config, "forecast", _RESULTS) as folder:
        data = new_table(config.data, sensor)
        with noted_warnings() as warned:
            table = sensor.estimate(data, coverage=coverage)
        write_csv(folder / "estimate.csv", table)
        sentences = [f"Estimated {sensor.target_} in {counted(int(table['estimate'].count()), 'row')}."]
        scored = table.dropna()
        scores = {}
        if len(scored):
            scores = {
                name: score_forecast(scored[name], scored["reading"]) for name in ("estimate", "last_reading")
            }
            scores["estimate"]["coverage"] = (
                scored["reading"].between(scored["lower"], scored["upper"]).mean()
            )
            own = scores["estimate"]
            sentences.append(
                f"At {counted(len(scored), 'reading')}, each before it was known, the RMSE is "
                f"{own['rmse']:.4g}, against {scores['last_reading']['rmse']:.4g} for the last reading. "
                f"The {100 * coverage:g} % intervals hold {100 * own['coverage']:.1f} %."
            )
        elif table["last_reading"].isna().all():
            sentences.append("No reading of it was known, so the bias is that of training.")
        write_json(folder / "metrics.json", {"readings": len(scored), **scores})
        last = named_runs(table)[-1]
        chart = forecast_chart(
            last["reading"].rename(sensor.target_), last.rename(columns={"estimate": "forecast"}), "estimate"
        )
        write_forecast_report(
            folder / "report.html",
            "Soft sensor",
            sentences + reading_warnings(data) + warned,
            {sensor.target_: chart},
        )
        print(*sentences, sep="\n")


def _split(
    forecaster: Forecaster, data: pd.DataFrame, start: Any, config: DictConfig
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The history, and the inputs to come: the later rows, or the file that `future` names."""
    row = row_at(data.index, start, forecaster.calendar_.timezone_)
    if config.future is None:
        return data.iloc[:row], data.iloc[row:]
    # The future file is read like the data, but need not have their other columns.
    options = {} if dataset_from(config.data) else dict(config.data)
    options |= dict.fromkeys(("columns", "ignore", "label", "run", "target", "resample"))
    options |= dict.fromkeys(("start", "end", "exclude", "url", "query"))
    return data.iloc[:row], new_table(OmegaConf.create(options | {"path": config.future}), forecaster.inputs_)


def _last_run(data: pd.DataFrame) -> pd.DataFrame:
    runs = named_runs(data)
    if len(runs) > 1:
        print(f"The data hold {len(runs)} runs; this is about the last, {data.index[-1][0]}.")
    return runs[-1]


def _targets(forecaster: Forecaster, data: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(numeric_values(data, forecaster.targets_), data.index, forecaster.targets_)


def _own_columns(table: pd.DataFrame, target: str) -> pd.DataFrame:
    return table.loc[:, table.columns.get_level_values(1).isin([target, ""])].droplevel(1, axis=1)


def _divergence(predicted: pd.DataFrame | pd.Series) -> list[str]:
    missing = pd.DataFrame(predicted).isna().any(axis=1)
    return [f"The model diverged at {missing.idxmax()}; later rows are blank."] if missing.any() else []
