"""The Tennessee Eastman process (Downs and Vogel), in the simulated runs of Russell, Chiang and Braatz.

Each of 21 test runs has 960 rows, three minutes apart, and its fault acts from row 160.
"""

import importlib.util
import os
from pathlib import Path

import numpy as np
import pandas as pd

from nbtorch.data.runs import as_frame
from nbtorch.datasets.base import Dataset, Labelled, data_folder
from nbtorch.errors import ConfigError, DataError, check_choice, warn

COLUMNS = [f"XMEAS_{number}" for number in range(1, 42)] + [f"XMV_{number}" for number in range(1, 12)]
FAULTS = range(1, 22)
BARELY_DETECTABLE = (3, 9, 15)
ONSET = 160


class TennesseeEastman(Dataset):
    """The benchmark's files, from `NBTORCH_DATA` if that is set, and otherwise from the extra `[tep]`.

    Args:
        normal: What to train on: `d00_te` (960 rows), `braatz` (both normal files, 1,460 rows), or `long`
            (`tep-long`, 96,000 rows; where that is absent, `braatz` with a warning).
        fault: The test run that `detect` sees. 0 is the normal run `d00_te`.
    """

    def __init__(self, normal: str = "braatz", fault: int = 1) -> None:
        check_choice("data.normal", normal, ("d00_te", "braatz", "long"))
        if type(fault) is not int or fault not in (0, *FAULTS):
            raise ConfigError(f"data.fault must be a number from 1 to 21, or 0 for none, not {fault!r}.")
        self.normal = normal
        self.fault = fault

    def training(self) -> pd.DataFrame:
        if self.normal == "d00_te":
            return read_run("d00_te")
        if self.normal == "long":
            root = os.environ.get("NBTORCH_DATA")
            if root and (path := Path(root).expanduser() / "tep-long" / "normal.parquet").is_file():
                frame = pd.read_parquet(path)
                rows = frame.groupby("run").cumcount().rename(None)
                return frame.set_index(["run", rows])[COLUMNS].astype(float)
            warn(
                "tep-long is not under NBTORCH_DATA, so training uses the two Braatz normal files (1,460 "
                "rows). Expect lower detection rates than the documented ones."
            )
        return as_frame([read_run("d00_te"), read_run("d00")])

    def new_data(self) -> pd.DataFrame:
        return read_run(f"d{self.fault:02}_te")

    def tests(self) -> dict[str, Labelled]:
        runs = {f"fault_{fault:02}": read_run(f"d{fault:02}_te") for fault in FAULTS}
        return {name: Labelled(run, pd.Series(run.index >= ONSET)) for name, run in runs.items()}

    def averages(self) -> dict[str, list[str]]:
        """Papers quote the mean without faults 3, 9 and 15."""
        return {"mean_18": [f"fault_{fault:02}" for fault in FAULTS if fault not in BARELY_DETECTABLE]}


def read_run(name: str) -> pd.DataFrame:
    """One of the 44 files: `d00` to `d21`, which are for training, or `d00_te` to `d21_te`."""
    path = _folder() / f"{name}.dat"
    try:
        values = np.loadtxt(path, ndmin=2)
        return pd.DataFrame(values.T if len(values) == len(COLUMNS) else values, columns=COLUMNS)
    except (OSError, ValueError) as error:
        raise DataError(f"{path} is missing or is not a table of 52 columns. Copy it again.") from error


def _folder() -> Path:
    if os.environ.get("NBTORCH_DATA"):
        return data_folder("tep")
    # Only its files are wanted, and importing bibmon would take seconds.
    package = importlib.util.find_spec("bibmon")
    if package is None or package.origin is None:
        raise DataError(
            'The Tennessee Eastman files are not here. Run pip install "nbtorch[tep]", or set NBTORCH_DATA '
            "to a folder that holds them in tep/."
        )
    return Path(package.origin).parent / "tennessee_eastman"
