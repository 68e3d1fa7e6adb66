"""`nbtorch identify`: a series' lags and structure, as a report and as configs for `train`."""

from typing import Any

from omegaconf import DictConfig, OmegaConf

from nbtorch.cli.configuration import CONF, as_yaml, plain
from nbtorch.cli.objects import training_from
from nbtorch.cli.output import output_folder, say, typed
from nbtorch.cli.training.forecaster import series_table
from nbtorch.errors import listed
from nbtorch.files import write_csv, write_text
from nbtorch.identification.identify import identify_model
from nbtorch.identification.result import Identification
from nbtorch.models.dynamic.model import DynamicModel

RESULTS = ["report.html", "train.yaml", "structure.yaml", "monitor.yaml"]
RESULTS += ["ladder.csv", "comparison.csv", "residual_tests.csv", "sensitivity.csv"]

_OPTIONS = ("structures", "approximator", "sizes", "max_lag", "window", "cutoff", "max_rows")


def run(config: DictConfig) -> None:
    """Search, then write the report, the tables and the configs."""
    with output_folder(config, "identify", RESULTS) as folder:
        training = training_from(config)
        table = series_table(config.data)
        found = identify_model(
            table,
            plain(config.data.get("target")),
            plain(config.data.get("inputs")),
            **{option: plain(config[option]) for option in _OPTIONS},
            horizon=config.horizon,
            calendar=plain(config.calendar),
            timezone=config.timezone or config.data.get("timezone"),
            compare=config.compare,
            training=training,
            progress=lambda line: say(f"  {line}"),
        )
        for name, content in _train_configs(config, found).items():
            write_text(folder / f"{name}.yaml", as_yaml(OmegaConf.create(content)))
        write_csv(folder / "ladder.csv", found.ladder)
        write_csv(folder / "residual_tests.csv", found.tests)
        write_csv(folder / "sensitivity.csv", found.sensitivity.scores.rename_axis("regressor").to_frame())
        found.report(folder / "report.html")

        print(
            found.ladder.drop(columns="regressors")
            .reset_index("target")
            .to_string(index=False, float_format="{:.4g}".format)
        )
        print(f"Chosen from {sum(found.rows.values()):,} rows: {found}")
        if found.comparison is not None:
            write_csv(folder / "comparison.csv", found.comparison)
            print("As forecasters, with the calendar:")
            print(found.comparison.reset_index().to_string(index=False, float_format="{:.4g}".format))
        if found.default_is_better:
            print("The default forecasts better, so train.yaml holds that, and structure.yaml the one above.")
        if found.failed_tests:
            print(f"Its residuals fail {listed(found.failed_tests)}; the report says where.")
        if untried := [name for name in map(str, table) if name not in found.test_rows]:
            print(f"Not tried, as data.inputs does not name them: {listed(untried)}.")
        for what, file in (("a forecaster", "train.yaml"), ("a monitor", "monitor.yaml")):
            print(f"Train {what} with: nbtorch train --config {typed(str(folder / file))}")


def _train_configs(config: DictConfig, found: Identification) -> dict[str, dict[str, Any]]:
    """Training configs by file name: the better forecaster, the structure as a forecaster, and a monitor."""
    kept = {group: plain(config[group]) for group in ("optimizer", "trainer", "seed")}
    data = plain(config.data)
    default = {"task": "forecaster", "data": data | {"target": found.targets}, **found.task, **kept}
    structure = default | {
        "data": default["data"] | {"inputs": found.inputs or None},
        "model": plain(OmegaConf.load(CONF / "model" / f"{found.model.kind}.yaml")) | _settings(found.model),
    }
    monitor = found.monitor()
    predictor = found.one_step_model or found.model
    roles = {"target": monitor.target, "inputs": monitor.inputs}
    if not monitor.inputs and "_target_" not in data:  # Or all other columns would be monitored too.
        roles["columns"] = found.targets
    model = {
        "_target_": "nbtorch.NormalBehaviour",
        "predictor": {"kind": predictor.kind, **_settings(predictor)},
    }
    return {
        "train": default if found.default_is_better else structure,
        "structure": structure,
        "monitor": {"task": "monitor", "data": data | roles, "model": model, **kept},
    }


def _settings(model: DynamicModel) -> dict[str, Any]:
    """What the search has found of a model."""
    settings = {f"{role}_lags": getattr(model, f"{role}_lags") for role in model.roles}
    if not model.is_linear:
        settings["approximator"] = {"kind": model.approximator_.kind, **model.approximator_.settings()}
    return settings
