"""Adaptation on simulated and real plants, and the selection tree's memory.

Run as `python -m benchmarks.adaptation`.
"""

import gc
import sys
import warnings
from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from benchmarks.plant_cases import cases_of
from benchmarks.tables import print_tables
from nbtorch import Monitor, NbtorchWarning
from nbtorch.data.selection import SelectionTree
from nbtorch.datasets.simulators import condenser
from nbtorch.operations.adaptation.adaptation import Adaptation

ROLES = {"target": "vacuum", "inputs": ["load", "water_temperature"]}
CASES = {
    "healthy": None,
    "cold water": "cold_water",
    "leak": "leak",
    "leak in cold water": ["leak", "cold_water"],
    "trip": "trip",
}


def verdicts(monitor: Monitor, event: str | list[str] | None, seed: int, days: int = 8) -> pd.Series:
    """The share of each state in fresh days, from two hours after an event has begun."""
    states = monitor.detect(condenser(days, seed, event, during=(0.0, 1.0))).scores["state"].iloc[120:]
    return states.value_counts(normalize=True).reindex(["normal", "unknown", "fault"], fill_value=0.0)


def adapt_to_cold_water(model: str, seed: int, cold_days: int = 3) -> tuple[Monitor, Monitor]:
    """Train on eight days; log an ordinary day and then cold ones; approve the cold period; refit."""
    normal = condenser(8, seed)
    monitor = Monitor(model, **ROLES).fit(normal)
    adaptation = Adaptation().start(monitor, normal)
    days = 1 + cold_days
    adaptation.log(condenser(days, seed + 100, "cold_water", during=(1 / days, 1.0), start="2025-06-10"))
    return monitor, adaptation.approve(adaptation.pending["rows"].idxmax()).refit()[0]


def cold_water(seeds: range = range(3)) -> Iterator[dict[str, object]]:
    """Fresh rows that are normal / unknown / fault, in %, before and after adapting."""
    for model, cold_days in (("normal_behaviour", 3), ("default", 3), ("default", 8)):
        pairs = [adapt_to_cold_water(model, seed, cold_days) for seed in seeds]
        for name, event in CASES.items():
            shares = [
                np.mean([verdicts(pair[when], event, 200 + seed) for seed, pair in enumerate(pairs)], axis=0)
                for when in (0, 1)
            ]
            before, after = (" / ".join(f"{100 * share:.1f}" for share in row) for row in shares)
            yield {
                "Monitor": f"{model}, {cold_days} cold days",
                "Fresh data": name,
                "Before": before,
                "After": after,
            }


def generations(model: str, drift: float, refits: int = 6) -> Iterator[dict[str, object]]:
    """Refit every four days, unattended, while the vacuum creeps by `drift` mbar a refit."""
    normal = condenser(8, 0)
    adaptation = Adaptation(capacity=24_000).start(Monitor(model, **ROLES).fit(normal), normal)
    for refit in range(refits + 1):
        moved = ["", ""]
        if refit:
            days = condenser(4, 100 + refit, start=str(normal.index[-1] + pd.Timedelta(days=4 * refit)))
            days["vacuum"] += drift * refit
            change = adaptation.log(days).refit()[1]
            moved = [f"{change.drift['shift'].iloc[0]:.2f}", "yes" if change.drift_warning() else "no"]
        fresh = condenser(60, 200)
        fresh["vacuum"] += drift * refit
        scores = adaptation.monitor_.detect(fresh).scores
        shares = [f"{100 * rows.mean():.2f}" for rows in (scores["exceeds"], scores["state"] == "unknown")]
        columns = ("Refit", "Exceeds, %", "Unknown, %", "Shift found", "Warned")
        yield dict(zip(columns, (refit, *shares, *moved), strict=True))


def steady_plant() -> Iterator[dict[str, object]]:
    """Refits of the default monitor while nothing changes."""
    return generations("default", drift=0.0)


def creeping_plant() -> Iterator[dict[str, object]]:
    """Refits of a normal-behaviour monitor while the vacuum creeps by 0.1 mbar each time."""
    return generations("normal_behaviour", drift=0.1)


def monthly() -> Iterator[dict[str, object]]:
    """Per cent of the time in alarm on real plants, as trained and with a refit after each month."""
    for plant in ("turbine", "ett", "monash_chiller"):
        for case, has_inputs in product(cases_of(plant), (False, True)):
            monitor = Monitor(inputs=case.inputs if has_inputs else None).fit(case.training)
            later = case.tests[0][0].rows
            adaptation = Adaptation().start(monitor, case.training)
            live = monitor.stream()
            alarms = []
            for _, month in later.groupby(later.index.strftime("%Y-%m")):
                alarms.append(live.extend(month).scores["alarm"])
                live = adaptation.log(month).approve("all").refit()[0].stream()
            first = pd.Series(monitor.summary_["detectable_bias"])
            last = pd.Series(adaptation.monitor_.summary_["detectable_bias"])
            yield {
                "Case": case.name + " with inputs" * has_inputs,
                "As trained": f"{100 * monitor.detect(later).scores['alarm'].mean():.1f}",
                "Adapted, all approved": f"{100 * pd.concat(alarms).mean():.1f}",
                "Smallest bias found, last over first": f"{(last / first).median():.2f}",
            }


def tree_memory() -> Iterator[dict[str, object]]:
    """What a selection tree of 400 samples holds."""
    random = np.random.default_rng(0)
    tree = SelectionTree(400, [-4, -4, -4], [4, 4, 4], ageing=1e-6)
    tree.add(random.normal(size=(1, 3)))
    gc.collect()
    before = sys.getallocatedblocks()
    for total in (10_000, 100_000, 1_000_000):
        while tree.seen < total:
            tree.add(random.normal(size=(min(10_000, total - tree.seen), 3)))
        gc.collect()
        blocks = sys.getallocatedblocks() - before
        yield {"Samples offered": f"{total:,}", "Kept": len(tree), "Memory blocks held": f"{blocks:,}"}


if __name__ == "__main__":
    warnings.simplefilter("ignore", NbtorchWarning)
    print_tables(tree_memory, cold_water, steady_plant, creeping_plant, monthly)
