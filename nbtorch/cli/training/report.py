"""The report that `nbtorch train` writes of a monitor or a plant."""

from pathlib import Path

import pandas as pd
from omegaconf import DictConfig

from nbtorch.cli.output import data_name, say
from nbtorch.files import write_csv
from nbtorch.monitoring.monitor import Monitor
from nbtorch.operations.plant.plant import Plant
from nbtorch.operations.training_review import review_training

REPORT_FILES = ["report.html", "sensors.csv"]


def write_training_report(
    folder: Path, detector: Monitor | Plant, normal: pd.DataFrame, config: DictConfig
) -> None:
    """Write the page, and its table of sensors, unless `report` is off."""
    if not config.get("report", True):
        return
    say("Writing the training report.")
    sensors = review_training(
        detector, normal, folder / "report.html", folder.resolve().name, data_name(config.data)
    )
    write_csv(folder / "sensors.csv", sensors)
