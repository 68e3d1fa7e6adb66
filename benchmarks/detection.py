"""Detection, false alarms and delay of the default monitor, our other monitors and the peers.

    python -m benchmarks.detection [--only REGEX] [--cases NAME ...] [--cache FOLDER]

Every method is asked for 1 % false alarms. Rates count the rows above the limit. A delay is the number of
rows from a fault's start to the third such row in succession. It needs `NBTORCH_DATA` and the extra `bench`.
"""

import argparse
import json
import re
import sys
import time
import warnings
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.detection_cases import CASES, long_runs
from benchmarks.detection_methods import ABLATIONS, METHODS, Method, ours
from benchmarks.tables import print_rows
from nbtorch.monitoring.monitor import Monitor

Fits = list[dict[str, Any]]
"""For each split of a case: its `seconds`, its `false_alarms`, and the counts and delay of its `faults`."""

Results = dict[str, dict[str, Fits]]
HARD = ("fault_03", "fault_09", "fault_15")


def measure(method: Method, case: str) -> Fits:
    fits = []
    for split in CASES[case]():
        started = time.process_time()
        flags = method(split)
        fit: dict[str, Any] = {"seconds": time.process_time() - started, "faults": {}}
        if split.normal:
            fit["false_alarms"] = 100 * np.concatenate([flags(run) for run in split.normal]).mean()
        for name, (frame, faulty) in split.faulty.items():
            raised = flags(frame)
            marked = faulty.to_numpy()
            alarms = np.convolve(raised[split.onset or marked.argmax() :], np.ones(3), "valid") == 3
            fit["faults"][name] = {
                "hit": int(raised[marked].sum()),
                "faulty": int(marked.sum()),
                "false": int(raised[~marked].sum()),
                "healthy": int((~marked).sum()),
                "delay": int(alarms.argmax()) + 2 if alarms.any() else np.inf,
            }
        fits.append(fit)
    return fits


def faults(fits: Fits, key: str, chosen: Callable[[str], bool] = bool) -> np.ndarray:
    return np.array([fault[key] for fit in fits for name, fault in fit["faults"].items() if chosen(name)])


def detected(fits: Fits, chosen: Callable[[str], bool] = bool) -> float:
    return 100 * faults(fits, "hit", chosen).sum() / faults(fits, "faulty", chosen).sum()


def figures(case: str, fits: Fits) -> dict[str, str]:
    """The cells of a method's row in the table of a case."""
    if case == "tep_two_runs":
        rates = [fit["false_alarms"] for fit in fits]
        return {"False alarms, median": f"{np.median(rates):.2f}", "Worst": f"{max(rates):.2f}"}
    delay = {"Median delay": f"{np.median(faults(fits, 'delay')):.0f}".replace("inf", "never")}
    if case == "skab":
        hit = faults(fits, "hit").sum()
        faulty = faults(fits, "faulty").sum()
        false = faults(fits, "false").sum()
        healthy = faults(fits, "healthy").sum()
        f1 = 2 * hit / (hit + faulty + false)
        rate = 100 * false / healthy
        return {"F1": f"{f1:.3f}", "Detected": f"{detected(fits):.1f}", "False alarms": f"{rate:.1f}"} | delay
    cells = {"Detected": f"{detected(fits):.1f}"}
    if case.startswith("tep"):
        cells["Of 18 faults"] = f"{detected(fits, lambda name: name not in HARD):.1f}"
        cells["Faults 3 / 9 / 15"] = " / ".join(f"{detected(fits, name.__eq__):.0f}" for name in HARD)
    cells["False alarms"] = f"{fits[0]['false_alarms']:.2f}"
    return cells | delay | {"Fit (s)": f"{fits[0]['seconds']:.1f}"}


def brief(results: dict[str, Fits]) -> dict[str, str]:
    """The cells of a row of the ablation: each case's result, with its false alarms in brackets."""
    cells = {case: figures(case, fits) for case, fits in results.items() if case != "tep_two_runs"}
    return {case: f"{row.get('F1', row['Detected'])} ({row['False alarms']})" for case, row in cells.items()}


def print_table(title: str, rows: dict[str, dict[str, str]]) -> None:
    print_rows({title: name, **row} for name, row in rows.items())


def isolation(training_runs: int) -> dict[str, str]:
    """How often a sensor that is given a bias or a drift, and then detected, heads the longest event."""
    monitor = Monitor().fit(long_runs()[:training_runs])
    rows = np.arange(500)
    cells = {}
    shapes = {"Bias": rows >= 200, "Drift": np.clip((rows - 200) / 300, 0, 1)}
    for (shape, course), size in product(shapes.items(), (1, 3)):
        firsts = []
        for position, sensor in enumerate(monitor.sensors_):
            run = long_runs()[80 + position % 20][: len(rows)].copy()
            run[sensor] += (-1) ** position * size * long_runs()[0][sensor].std() * course
            events = monitor.detect(run).events.query("last_row >= 200 and rows >= 20")
            if len(events):
                firsts.append(events.loc[events["rows"].idxmax(), "sensors"][0] == sensor)
        cells[f"{shape} of {size} sd"] = f"{sum(firsts)} of {len(firsts)}"
    return cells


def slow_drift() -> dict[str, str]:
    """Per cent of the turbine's rows that have an alarm or an advisory, after the drift and without it."""
    (split,) = CASES["wind"]()
    monitor = Monitor(inputs=split.inputs).fit(split.training)

    def is_reported(frame: pd.DataFrame) -> np.ndarray:
        return monitor.detect(frame).scores[["alarm", "advisory"]].any(axis=1).to_numpy()

    after = np.mean([is_reported(frame)[faulty].mean() for frame, faulty in split.faulty.values()])
    return {
        "After the drift": f"{100 * after:.1f}",
        "Healthy": f"{100 * is_reported(split.normal[0]).mean():.1f}",
    }


def gather(methods: dict[str, Method], options: argparse.Namespace) -> Results:
    results: Results = {name: {} for name in methods if re.search(options.only, name)}
    for name, case in product(results, options.cases):
        if methods is not METHODS and case == "tep_two_runs":
            continue
        file = options.cache and options.cache / f"{name} {case}.json"
        if file and file.exists():
            results[name][case] = json.loads(file.read_text())
            continue
        print(f"{name}: {case}", file=sys.stderr)
        results[name][case] = measure(methods[name], case)
        if file:
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(json.dumps(results[name][case]))
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--only", default="", help="run the methods whose names match, `isolation` or `slow drift`"
    )
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--cache", type=Path, help="keep results in this folder, and reuse those found there")
    options = parser.parse_args()
    warnings.simplefilter("ignore")

    results = gather(METHODS, options)
    for case in options.cases:
        print_table(case, {name: figures(case, fits[case]) for name, fits in results.items()})
    ablations = {name: ours(**settings) for name, settings in ABLATIONS.items()}
    print_table("Ablation", {name: brief(fits) for name, fits in gather(ablations, options).items()})
    if re.search(options.only, "isolation"):
        print_table("Ranked first", {f"Fitted on {runs} runs": isolation(runs) for runs in (80, 2)})
    if re.search(options.only, "slow drift"):
        print_table("Alarm or advisory", {"nbtorch default": slow_drift()})


if __name__ == "__main__":
    main()
