"""Fault patterns on Tennessee Eastman: labelled from `dNN.dat`, and tested on `dNN_te.dat`.

Run as `python -m benchmarks.patterns`.
"""

import copy

import pandas as pd

from benchmarks.tables import print_rows
from nbtorch import Monitor
from nbtorch.datasets.tennessee_eastman import BARELY_DETECTABLE, FAULTS, ONSET, TennesseeEastman, read_run
from nbtorch.operations.patterns import NEW, Patterns

DETECTABLE = [fault for fault in FAULTS if fault not in BARELY_DETECTABLE]


def name_faults(model: str) -> pd.DataFrame:
    """A row for each fault: the name of its longest event, with and without its own label in the store."""
    monitor = Monitor(model).fit(TennesseeEastman().training())
    patterns = Patterns()
    for fault in DETECTABLE:
        patterns.add(str(fault), monitor, read_run(f"d{fault:02}"), event="all")
    found = {}
    for fault in DETECTABLE:
        result = monitor.detect(read_run(f"d{fault:02}_te"))
        events = result.events[result.events["last_row"] >= ONSET]
        longest = events.nlargest(1, "rows")
        opening = longest.assign(last_row=longest["first_row"] + 19)
        others = copy.copy(patterns).remove(str(fault))
        false_alarms = result.events[result.events["last_row"] < ONSET]
        found[str(fault)] = {
            **patterns.match(result, longest).iloc[0],
            "after_20_rows": patterns.match(result, opening)["pattern"].iloc[0],
            "if_unlabelled": others.match(result, longest)["pattern"].iloc[0],
            "false_events": len(false_alarms),
            "false_events_named": (patterns.match(result, false_alarms)["pattern"] != NEW).sum(),
        }
    return pd.DataFrame(found).T


def naming(model: str) -> dict[str, object]:
    found = name_faults(model)
    missed = found["pattern"][found["pattern"] != found.index]
    early = found["after_20_rows"]
    return {
        "Monitor": model,
        "Named correctly": f"{len(found) - len(missed)} of {len(found)}",
        "Missed": ", ".join(f"{fault} as {name}" for fault, name in missed.items()) or "none",
        "After 20 rows": f"{(early == found.index).sum()} right, {(early == NEW).sum()} new",
        "New if unlabelled": f"{(found['if_unlabelled'] == NEW).sum()} of {len(found)}",
        "False events named": f"{found['false_events_named'].sum()} of {found['false_events'].sum()}",
    }


if __name__ == "__main__":
    print_rows(map(naming, ("default", "pca")))
