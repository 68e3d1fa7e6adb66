"""Fault patterns on Tennessee Eastman: labelled from `dNN.dat`, and tested on `dNN_te.dat`.

Run as `python -m benchmarks.patterns`.
"""

import copy

import pandas as pd

from nbtorch import Monitor
from nbtorch.data.tennessee_eastman import BARELY_DETECTABLE, FAULTS, ONSET, TennesseeEastman, read_run
from nbtorch.patterns import NEW, Patterns

DETECTABLE = [fault for fault in FAULTS if fault not in BARELY_DETECTABLE]


def name_faults(model: str) -> pd.DataFrame:
    """A row for each fault: the name of its longest event, with and without its own label in the store."""
    monitor, patterns = Monitor(model).fit(TennesseeEastman().training()), Patterns()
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


def main() -> None:
    print("| Monitor | Named correctly | Missed | After 20 rows | New if unlabelled | False events named |")
    print("|---|---|---|---|---|---|")
    for model in ("default", "pca"):
        found = name_faults(model)
        missed = found["pattern"][found["pattern"] != found.index]
        early = found["after_20_rows"]
        cells = [
            model,
            f"{len(found) - len(missed)} of {len(found)}",
            ", ".join(f"{fault} as {name}" for fault, name in missed.items()) or "none",
            f"{(early == found.index).sum()} right, {(early == NEW).sum()} new",
            f"{(found['if_unlabelled'] == NEW).sum()} of {len(found)}",
            f"{found['false_events_named'].sum()} of {found['false_events'].sum()}",
        ]
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
