"""The detection protocols: what a method is fitted on, and which rows it is then judged by."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd

from nbtorch.data.runs import named_runs
from nbtorch.datasets.base import Labelled, data_folder
from nbtorch.datasets.simulators import condenser
from nbtorch.datasets.tennessee_eastman import TennesseeEastman, read_run

WIND_INPUTS = ["P", "Ws", "Ba", "Rs", "Ot"]
WIND_COMPONENTS = ["Gb1t", "Gb2t", "Gost", "Git", "Db1t", "Db2t", "Dst", "Rbt"]


@dataclass(frozen=True)
class Split:
    """One fit and its tests.

    Attributes:
        training: The healthy runs.
        normal: Unseen healthy runs, on which false alarms are counted.
        faulty: Runs whose marked rows count towards detection.
        onset: The row at which their faults begin, if not the first marked one.
        inputs: The operating conditions, for methods that take them.
    """

    training: list[pd.DataFrame]
    normal: list[pd.DataFrame]
    faulty: dict[str, Labelled]
    onset: int | None = None
    inputs: list[str] = field(default_factory=list)


@cache
def long_runs() -> list[pd.DataFrame]:
    """The 100 runs of `tep-long`. No method is ever fitted on the last 20."""
    data_folder("tep-long")
    return named_runs(TennesseeEastman("long").training())


def tep_long() -> Iterator[Split]:
    yield Split(long_runs()[:80], long_runs()[80:], TennesseeEastman().tests())


def tep_braatz() -> Iterator[Split]:
    yield Split([read_run("d00"), read_run("d00_te")], long_runs()[80:], TennesseeEastman().tests())


def tep_two_runs() -> Iterator[Split]:
    for pair in np.random.default_rng(0).permutation(80)[:20].reshape(10, 2):
        yield Split([long_runs()[run] for run in pair], long_runs()[80:], {})


def wind() -> Iterator[Split]:
    """Fit until 31 October. Later, one temperature at a time gains 5 K over 2,016 rows from row 5,000."""
    files = sorted(data_folder("wind_la_haute_borne").glob("*.csv"), key=lambda f: int(f.stem.split("_")[-1]))
    columns = {f"{name}_avg": name for name in (*WIND_INPUTS, "Yt", *WIND_COMPONENTS)}
    table = pd.concat(pd.read_csv(file, usecols=["Date_time", *columns]) for file in files)
    table.index = pd.to_datetime(table.pop("Date_time"), utc=True)
    table = table[list(columns)].rename(columns=columns).dropna()
    earlier = table[table.index < "2017-11-01"]
    later = table[table.index >= "2017-11-01"]
    ramp = np.clip((np.arange(len(later)) - 5000) / 2016, 0, 1)
    faulty = {
        name: Labelled(later.assign(**{name: later[name] + 5 * ramp}), pd.Series(ramp == 1))
        for name in WIND_COMPONENTS
    }
    yield Split([earlier], [later], faulty, onset=5000, inputs=WIND_INPUTS)


def skab() -> Iterator[Split]:
    """Fit on each valve file's first 400 rows. False alarms are counted on the unmarked rows of the rest."""
    for file in sorted(data_folder("skab").glob("valve*/*.csv")):
        table = pd.read_csv(file, sep=";", index_col="datetime", parse_dates=True)
        sensors = table.drop(columns=["anomaly", "changepoint"])
        yield Split([sensors[:400]], [], {file.stem: Labelled(sensors[400:], table["anomaly"][400:] > 0)})


def condenser_leak() -> Iterator[Split]:
    """A simulated plant with a curved relation. Eight days train; a leak starts halfway through a day."""
    leaks = {f"leak {seed}": condenser(1, seed, "leak") for seed in range(2, 7)}
    faulty = {name: Labelled(rows, pd.Series(np.arange(1440) >= 720)) for name, rows in leaks.items()}
    yield Split([condenser(8, 0)], [condenser(8, 1)], faulty, inputs=["load", "water_temperature"])


CASES: dict[str, Callable[[], Iterator[Split]]] = {
    case.__name__: case for case in (tep_long, tep_braatz, tep_two_runs, wind, skab, condenser_leak)
}
