"""`nbtorch evaluate`: detection and false alarms on labelled data."""

from pathlib import Path
from typing import Any

import pandas as pd
from omegaconf import DictConfig

from nbtorch.cli.configuration import plain
from nbtorch.cli.objects import load_detector
from nbtorch.cli.output import output_folder, say
from nbtorch.cli.tables import dataset_from, whole_table
from nbtorch.datasets.base import Dataset
from nbtorch.errors import ConfigError, counted
from nbtorch.files import write_csv, write_json
from nbtorch.monitoring.monitor import Monitor
from nbtorch.operations.evaluation import MEAN, OVERALL, evaluate
from nbtorch.operations.plant.plant import Plant

_UNKNOWN_WORTH_SAYING = 0.05
_SHOWN = {
    "detection_rate": ("detected %", 100, 2),
    "false_alarm_rate": ("false %", 100, 2),
    "delay_rows": ("delay", 1, 1),
    "event_recall": ("events %", 100, 0),
    "f1": ("F1", 1, 3),
    "auroc": ("AUROC", 1, 3),
    "auprc": ("AUPRC", 1, 3),
}
"""The printed columns: title, factor and decimals."""


def run(config: DictConfig) -> None:
    """Evaluate a monitor or a plant on a labelled file, or on the test runs of a named data set."""
    monitor = load_detector(config.ckpt)
    with output_folder(config, "evaluate", ["evaluation.csv", "evaluation.json"]) as folder:
        if dataset := dataset_from(config.data):
            if not (summary := evaluate_tests(folder, monitor, dataset).get("evaluation")):
                raise ConfigError("This data set has no labelled runs. Use data.path=... data.label=...")
        else:
            table = whole_table(config.data, monitor)
            if table.labels is None:
                raise ConfigError("Name the column that marks the faulty rows: data.label=COLUMN.")
            measured = evaluate(monitor, table.frame, table.labels, healthy=plain(config.healthy))
            summary = _deliver(folder, measured, [])
        write_json(folder / "evaluation.json", summary)


def evaluate_tests(folder: Path, monitor: Monitor | Plant, dataset: Dataset | None) -> dict[str, Any]:
    """Evaluate a data set's test runs, if it has any, and return their means under `evaluation`."""
    if dataset is None or not (tests := dataset.tests()):
        return {}
    say(f"Evaluating on {counted(len(tests), 'test run')}.")
    averages = dataset.averages()
    return {"evaluation": _deliver(folder, evaluate(monitor, tests, averages=averages), list(averages))}


def _deliver(folder: Path, table: pd.DataFrame, averages: list[str]) -> dict[str, Any]:
    """Write `evaluation.csv`, print its gist, and return the means by name, statistic and metric."""
    write_csv(folder / "evaluation.csv", table)
    faults = table.index.get_level_values(0)
    statistics = table.index.get_level_values(1)
    headlines = [MEAN if MEAN in faults else faults[0], *averages]
    is_worth_showing = faults.isin(headlines) & (statistics.nunique() > 2)  # A lone statistic is the score.
    shown = table[(statistics == OVERALL) | is_worth_showing]
    columns = {
        title: (factor * shown[name]).map(f"{{:.{decimals}f}}".format).replace("nan", "-")
        for name, (title, factor, decimals) in _SHOWN.items()
    }
    print(pd.DataFrame(columns).reset_index().to_string(index=False))
    if (unknown := table["unknown_share"][statistics == OVERALL].max()) > _UNKNOWN_WORTH_SAYING:
        print(f"Up to {100 * unknown:.0f} % of a test's rows are unknown: they may exceed without an alarm.")
    print("detected, false: faulty and healthy rows above the limit. delay: rows to the first alarm.")
    return {name: table.xs(name).to_dict("index") for name in headlines}
