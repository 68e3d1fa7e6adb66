"""`nbtorch detect` with a monitor. It works in chunks, so a file may be far larger than memory."""

import time
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
from omegaconf import DictConfig

from nbtorch import checkpoint
from nbtorch.cli.output import say
from nbtorch.cli.tables import new_chunks
from nbtorch.data.scored import ScoredRows
from nbtorch.detection.events import POSITIONS, EventTracker
from nbtorch.errors import check_choice
from nbtorch.files import append_csv, atomic_write, write_csv
from nbtorch.monitor import Monitor
from nbtorch.patterns import Patterns
from nbtorch.report.detection import write_report
from nbtorch.report.digest import Digest
from nbtorch.report.summary import sentences

RESULTS = ["report.html", "events.csv", "scores.csv", "contributions.csv"]

_SECONDS_BETWEEN_PROGRESS = 5


def detect(monitor: Monitor, config: DictConfig, folder: Path) -> None:
    """Write the results. None replaces an older one until every row has been read."""
    check_choice("contributions", config.contributions, ("alarms", "all"))
    names = _PatternNames(config.patterns, monitor)
    stream, tracker, digest = monitor.stream(), EventTracker(), Digest(monitor.summary_)
    shown_at = time.monotonic()
    with ExitStack() as files:
        scores, contributions = (files.enter_context(atomic_write(folder / name)) for name in RESULTS[2:])
        for frame in new_chunks(config.data, monitor.columns_):
            monitor.check(frame)
            rows = stream.extend(frame)
            tracker.feed(rows)
            digest.feed(rows, names.add_to(tracker.table(), rows, digest.rows))
            append_csv(scores, rows.scores)
            wanted = slice(None) if config.contributions == "all" else rows.scores["alarm"].to_numpy()
            append_csv(contributions, rows.contributions[wanted].astype("float32"))
            if time.monotonic() - shown_at > _SECONDS_BETWEEN_PROGRESS:
                say(f"  {digest.rows:,} rows scored")
                shown_at = time.monotonic()
        write_report(folder / "report.html", digest)
        write_csv(folder / "events.csv", digest.events.drop(columns=POSITIONS))
    print("\n".join(sentences(digest)))


class _PatternNames:
    """Matches events to labelled ones. An event that spans chunks is judged by the first that holds it."""

    def __init__(self, path: str | None, monitor: Monitor) -> None:
        self.patterns: Patterns | None = None
        self.matches: list[pd.DataFrame] = []
        if path is not None:
            self.patterns = checkpoint.load_as(Patterns, path)
            self.patterns.check(monitor)

    def add_to(self, events: pd.DataFrame, rows: ScoredRows, offset: int) -> pd.DataFrame:
        if self.patterns is None:
            return events
        new = events[events["first_row"] >= offset].copy()
        new[POSITIONS] -= offset
        self.matches.append(self.patterns.match(rows, new))
        return events.join(pd.concat(self.matches))
