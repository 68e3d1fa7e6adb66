"""`nbtorch detect` with a plant. It works in chunks, so a file may be far larger than memory."""

from contextlib import ExitStack
from pathlib import Path

import pandas as pd
from omegaconf import DictConfig

from nbtorch.cli.output import say
from nbtorch.cli.tables import new_chunks
from nbtorch.detection.events import POSITIONS, EventTracker
from nbtorch.errors import ConfigError, check_choice
from nbtorch.files import append_csv, atomic_write, write_csv
from nbtorch.plant import Plant
from nbtorch.report.plant import sentences, write_report
from nbtorch.report.plant_digest import PlantDigest

RESULTS = ["report.html", "events.csv", "components.csv", "scores.csv", "relations.csv", "contributions.csv"]


def detect(plant: Plant, config: DictConfig, folder: Path) -> None:
    """Write the results. None replaces an older one until every row has been read."""
    check_choice("contributions", config.contributions, ("alarms", "all"))
    if config.patterns is not None:
        raise ConfigError("Patterns belong to a single monitor, and this is a plant. Leave out patterns.")
    stream, digest = plant.stream(), PlantDigest(plant.summary_)
    trackers = {name: EventTracker() for name in plant.monitors_}
    with ExitStack() as files:
        scores, relations, contributions = (
            files.enter_context(atomic_write(folder / n)) for n in RESULTS[3:]
        )
        for frame in new_chunks(config.data, plant.columns_):
            plant.check(frame)
            rows = stream.extend(frame)
            for name, own in rows.relations.items():
                trackers[name].feed(own)
            digest.feed(rows.relations, {name: own.table() for name, own in trackers.items()}, rows.findings)
            append_csv(scores, rows.scores)
            each = {
                f"{name}.{key}": c.to_numpy()
                for name, own in rows.relations.items()
                for key, c in own.scores.items()
            }
            append_csv(relations, pd.DataFrame(each, index=frame.index))
            wanted = slice(None) if config.contributions == "all" else rows.scores["alarm"].to_numpy()
            append_csv(contributions, rows.contributions[wanted].astype("float32"))
            say(f"  {digest.rows:,} rows scored")
        write_report(folder / "report.html", digest)
        write_csv(folder / "events.csv", digest.events().drop(columns=POSITIONS))
        write_csv(folder / "components.csv", digest.components())
    print("\n".join(sentences(digest)))
