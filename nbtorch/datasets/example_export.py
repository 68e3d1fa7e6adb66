"""The tutorial's data: `python -m nbtorch.datasets.example_export` writes `export.csv`.

It is the simulated `cold_end` as a historian would export it, with tags for names, a row of units, decimal
commas and bad readings. June has one air leak. July has another, and a thermometer that was replaced.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from nbtorch.datasets.simulators import cold_end

_TAGS = {
    "load": ("JT100", "MW"),
    "water_temperature": ("TT201", "°C"),
    "outlet_temperature": ("TT202", "°C"),
    "vacuum": ("PT301", "mbar"),
    "hotwell_temperature": ("TT302", "°C"),
    "feedwater_temperature": ("TT401", "°C"),
}
_START = "2025-06-01"
_DAYS = 44
_LEAKS = [("2025-06-17 08:00", "2025-06-17 20:00"), ("2025-07-11 06:00", "2025-07-12 06:00")]
_REPLACED = "2025-07-04 10:00"  # When the outlet thermometer was replaced.
_NEW_OFFSET = 0.6  # The new thermometer's error, in °C.
_BAD_READINGS = 40


def export_text() -> str:
    """The text of the file: a row every five minutes, from 1 June to 14 July 2025."""
    record = cold_end(_DAYS, event=None, during=(0, 1), start=_START)
    leaking = cold_end(_DAYS, event="leak", during=(0, 1), start=_START)
    for start, end in _LEAKS:
        record.loc[start:end] = leaking.loc[start:end]
    record.loc[_REPLACED:, "outlet_temperature"] += _NEW_OFFSET

    cells = record[list(_TAGS)].iloc[::5].map(lambda value: f"{value:.2f}".replace(".", ","))
    rows = np.random.default_rng(0).choice(len(cells), _BAD_READINGS, replace=False)
    cells.loc[cells.index[rows], "hotwell_temperature"] = "I/O Timeout"
    cells.loc["2025-06-09 02:00":"2025-06-09 03:00", "feedwater_temperature"] = "-9999"
    cells.index = pd.DatetimeIndex(cells.index).strftime("%d.%m.%Y %H:%M")

    tags, units = zip(*_TAGS.values(), strict=True)
    header = ["Unit 2 condenser (simulated)", ";".join(["Time", *tags]), ";".join(["", *units]), ""]
    return "\n".join(header) + cells.to_csv(sep=";", header=False, lineterminator="\n")


def main() -> None:
    """Write `export.csv` in the working folder, unless there is one."""
    try:
        with Path("export.csv").open("x", encoding="utf-8") as file:
            file.write(export_text())
    except FileExistsError:
        sys.exit("export.csv exists already. Remove it, or run this in another folder.")
    print("Wrote export.csv.")


if __name__ == "__main__":
    main()
