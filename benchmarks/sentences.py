"""Whether events name the right sensor, direction and size, for sensor faults seeded into real plants.

Run as `python -m benchmarks.sentences [--model pca] [--inputs] [plant ...]`, with the plants under
`NBTORCH_DATA/plants`. docs/benchmarks/reports.md gives the protocol.
"""

import argparse
import warnings
import zlib

import numpy as np
import pandas as pd

from benchmarks.plant_cases import FAULTS, HEALTHY, Case, cases_of, with_fault
from benchmarks.tables import print_rows
from nbtorch import Monitor, NbtorchWarning

DESIGN = ("cranfield", "ett", "gecco2018", "hydraulic", "monash_chiller", "skab", "turbine")
"""The plants that the rules of the descriptions were designed on."""

OTHERS = ("batadal", "cmapss", "lbnl_ahu", "met_mast", "sru", "sunpeek", "wwtp_eindhoven")

TRIALS, MOST_CASES = 144, 3  # For each plant.
LONGEST_FAULT = 500
LONGEST_LEAD = 500
SHORTEST_STRETCH = 60
TOLERANCE = 0.3


def some_cases(plant: str) -> list[tuple[Case, list[pd.DataFrame]]]:
    """A few cases of a plant, each with the healthy starts of its test runs."""
    cases = list(cases_of(plant))
    found = []
    for case in cases[:: -(-len(cases) // MOST_CASES)]:
        starts = [run.rows[np.maximum.accumulate(run.labels) == HEALTHY] for run in case.tests[0]]
        if healthy := [own for own in starts if len(own) >= SHORTEST_STRETCH]:
            found.append((case, healthy))
    return found


def trials(case: Case, healthy: list[pd.DataFrame], count: int):
    """Each a healthy stretch, its copy with faults in its second half, and the fault of each sensor."""
    random = np.random.default_rng(zlib.crc32(case.name.encode()))
    joined = pd.concat(case.training)
    sensors = [name for name in joined if name not in case.inputs and joined[name].nunique() >= 20]
    for trial in range(count):
        run = healthy[random.integers(len(healthy))]
        lead = min(len(run) // 2, LONGEST_LEAD)
        length = min(len(run) // 2, LONGEST_FAULT)
        start = random.integers(len(run) - lead - length + 1)
        clean = run.iloc[start : start + lead + length]
        faulty = clean.copy()
        faults = {}
        for order, name in enumerate(random.permutation(sensors).tolist()[: 1 + trial // len(FAULTS) % 2]):
            faults[name] = FAULTS[random.integers(len(FAULTS)) if order else trial % len(FAULTS)]
            values = with_fault(clean[name].to_numpy()[lead:], faults[name], joined[name].std(), random)
            faulty.iloc[lead:, faulty.columns.get_loc(name)] = values
        yield clean, faulty, lead, faults


def judge(event, added: pd.DataFrame, faults: dict[str, str]) -> dict:
    """The first sensor of an event's sentence against what was added to it in the event's alarmed rows."""
    name = event.sensors[0]
    kind = event.kinds[0]
    size = event.sizes[0]
    if name not in faults:
        return {"fault": next(iter(faults.values())), "sensor": False, "right": False, "sized": False}
    fault = faults[name]
    truth = added[name].dropna()
    if kind == "stuck":  # The sentence gives the reading itself.
        return {"fault": fault, "sensor": True, "right": fault == "stuck", "sized": fault == "stuck"}
    if kind in ("noise", "dynamics"):
        is_right = fault == "noise"
        true_size = float(np.sqrt(truth.pow(2).mean()))
    else:
        # `moved` and `spike` give the furthest that the sensor went, and the others give the mean.
        is_extreme = kind in ("moved", "spike") and len(truth)
        true_size = truth.iloc[truth.abs().argmax()] if is_extreme else truth.mean()
        is_right = fault != "noise" and size * true_size > 0
    is_sized = kind != "dynamics" and abs(size - true_size) <= TOLERANCE * abs(true_size)
    return {"fault": fault, "sensor": True, "right": is_right, "sized": is_sized, "truth": true_size}


def measure(plant: str, model: str | None, with_inputs: bool) -> list[dict]:
    """A record for each event that a seeded fault began."""
    records = []
    cases = some_cases(plant)
    for case, healthy in cases:
        monitor = Monitor(model, inputs=case.inputs if with_inputs else None).fit(case.training)
        for clean, faulty, lead, faults in trials(case, healthy, TRIALS // len(cases)):
            anyway = monitor.detect(clean).events
            result = monitor.detect(faulty)
            alarm = result.scores["alarm"].to_numpy()
            for event in result.events[result.events["first_row"] >= lead].itertuples():
                overlaps = (anyway["first_row"] <= event.last_row) & (anyway["last_row"] >= event.first_row)
                if event.sensors[0] not in faults and event.sensors[0] in [
                    s[0] for s in anyway["sensors"][overlaps]
                ]:
                    continue  # The healthy stretch has this event too.
                rows = np.flatnonzero(alarm[event.first_row : event.last_row + 1]) + event.first_row
                record = {"plant": plant, "at_once": len(faults), "rows": event.rows, "faults": faults}
                record |= {"said": event.description, "kind": event.kinds[0], "size": event.sizes[0]}
                records.append(record | judge(event, (faulty - clean).iloc[rows], faults))
    return records


def summary(name: str, events: pd.DataFrame) -> dict:
    shares = 100 * events[["right", "sized"]].mean()
    return {
        "Events of": name,
        "Events": len(events),
        "First sensor and direction, %": round(shares["right"], 1),
        "Size within 30 %, %": round(shares["sized"], 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="*")
    parser.add_argument("--model")
    parser.add_argument("--inputs", action="store_true", help="tell the monitor the operating conditions")
    parser.add_argument("--out", help="write every event to this CSV file")
    options = parser.parse_args()
    warnings.simplefilter("ignore", NbtorchWarning)
    plants = options.plants or [*DESIGN, *OTHERS]
    events = pd.DataFrame([own for plant in plants for own in measure(plant, options.model, options.inputs)])
    if options.out:
        events.to_csv(options.out, index=False)
    groups = [*events.groupby("plant"), *events.groupby("fault")]
    groups += [(f"{count} at once", own) for count, own in events.groupby("at_once")]
    groups += [
        (name, events[events["plant"].isin(own)]) for name, own in (("design", DESIGN), ("others", OTHERS))
    ]
    print_rows([summary(name, own) for name, own in [*groups, ("all", events)] if len(own)])


if __name__ == "__main__":
    main()
