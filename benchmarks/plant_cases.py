"""The suite of 21 plants: its cases, the faults seeded into those without labels, and its figures.

docs/sources.md gives the layout of the data, and docs/benchmarks/plants.md the protocol.
"""

import json
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from nbtorch.datasets.base import data_folder

LABELLED = (
    *("batadal", "battery", "chiller", "cmapss", "cranfield", "gecco2018", "genesis", "hydraulic"),
    *("lbnl_ahu", "liquid_filter", "met_mast", "naval_turbine", "river_sondes", "servers", "skab"),
)
"""The plants with the faults that their publishers recorded or simulated."""

SEEDED = ("ett", "monash_chiller", "sru", "sunpeek", "turbine", "wwtp_eindhoven")

LATER = ("battery", "cranfield", "hydraulic", "met_mast", "servers", "monash_chiller", "sunpeek")
"""The plants that were left out while the first design of the default monitor was made."""

FAULTS = ("bias", "drift", "noise", "stuck")
HEALTHY = 0
FAULTY = 1
UNCOUNTED = -1
RECOVERY_ROWS = 100  # After a fault, these are neither healthy nor faulty.
PRICE_OF_FALSE_ALARMS = 3
QUIET = 3.0
_COPIES = 2
_FAULTS_IN_A_COPY = 6
_LONGEST_FAULT = 1000
_FEWEST_VALUES = 20


class Run(NamedTuple):
    """Test rows, and a label for each."""

    rows: pd.DataFrame
    labels: np.ndarray

    def part(self, start: int, stop: int) -> "Run":
        return Run(self.rows.iloc[start:stop], self.labels[start:stop])


@dataclass(frozen=True)
class Case:
    """One fit. Each of its `tests` is a list of runs: first the record as it is, then any seeded copies."""

    name: str
    training: list[pd.DataFrame]
    inputs: list[str]
    tests: list[list[Run]]


def cases_of(plant: str) -> Iterator[Case]:
    folder = data_folder("plants") / plant
    table = pd.read_parquet(folder / "rows.parquet")
    runs = {
        name: rows.set_index("time") if "time" in rows else rows.reset_index(drop=True)
        for name, rows in table.groupby("run")
    }
    for listed in json.loads((folder / "plant.json").read_text())["cases"]:
        name = listed["name"]
        columns = listed["columns"]
        inputs = listed["inputs"]
        training = [runs[run][columns].astype(float) for run in listed["train"]]
        test = [
            Run(runs[run][columns].astype(float), runs[run]["label"].to_numpy()) for run in listed["test"]
        ]
        copies = [] if listed["labelled"] else _seeded_copies(name, pd.concat(training), inputs, test[0].rows)
        yield Case(name, training, inputs, [test, *([copy] for copy in copies)])


def with_fault(values: np.ndarray, fault: str, deviation: float, random: np.random.Generator) -> np.ndarray:
    """A bias of one standard deviation, a drift to two, noise of a half, or a stuck reading."""
    size = deviation * random.choice([-1, 1])
    noise = random.normal(0, 0.5, len(values))
    if fault == "stuck":
        return np.where(np.isnan(values), np.nan, values[np.isfinite(values).argmax()])
    return values + size * {"bias": 1.0, "drift": np.linspace(0, 2, len(values)), "noise": noise}[fault]


def _seeded_copies(name: str, training: pd.DataFrame, inputs: list[str], clean: pd.DataFrame) -> list[Run]:
    random = np.random.default_rng(zlib.crc32(name.encode()))
    sensors = [s for s, values in training.nunique().items() if s not in inputs and values >= _FEWEST_VALUES]
    share = len(clean) // _FAULTS_IN_A_COPY
    copies = []
    for number in range(_COPIES):
        copy = Run(clean.copy(), np.full(len(clean), UNCOUNTED))
        for place in range(_FAULTS_IN_A_COPY):
            first = place * share + (number + 1) * share // 3
            rows = slice(first, first + min(share // 3, _LONGEST_FAULT))
            sensor = random.choice(sensors)
            fault = FAULTS[(number * _FAULTS_IN_A_COPY + place) % len(FAULTS)]
            faulty = with_fault(clean[sensor].to_numpy()[rows], fault, training[sensor].std(), random)
            copy.rows.iloc[rows, clean.columns.get_loc(sensor)] = faulty
            copy.labels[rows] = FAULTY
        copies.append(copy)
    return copies


def is_well(run: Run) -> np.ndarray:
    """The rows that have a reading, and lie neither in a fault nor in the recovery from one."""
    recently_faulty = pd.Series(run.labels == FAULTY).rolling(RECOVERY_ROWS + 1, min_periods=1).max() > 0
    return ~recently_faulty.to_numpy() & run.rows.notna().any(axis=1).to_numpy()


def rates(alarmed: Iterable[tuple[Run, np.ndarray]]) -> dict[str, float]:
    """In per cent: the mean share of a fault's rows in alarm, and the share of healthy rows in alarm."""
    found = []
    false = []
    for run, alarm in alarmed:
        is_faulty = run.labels == FAULTY
        episode = np.cumsum(np.diff(is_faulty, prepend=False))
        found += pd.Series(alarm[is_faulty]).groupby(episode[is_faulty]).mean().tolist()
        false.append(alarm[is_well(run) & (run.labels == HEALTHY)])
    return {"found": 100 * np.mean(found) if found else np.nan, "false": 100 * np.concatenate(false).mean()}


def by_plant(cases: pd.DataFrame) -> pd.DataFrame:
    """The means over each plant's cases, and what a monitor is worth there."""
    plants = cases.groupby("plant", sort=False)[["found", "false"]].mean()
    return plants.assign(worth=(plants["found"] - PRICE_OF_FALSE_ALARMS * plants["false"]).clip(lower=0))
