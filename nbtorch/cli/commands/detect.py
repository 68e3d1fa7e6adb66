"""`nbtorch detect`: it works in chunks, so a file may be far larger than memory."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from omegaconf import DictConfig

from nbtorch import checkpoint
from nbtorch.cli.configuration import plain
from nbtorch.cli.next_steps import accept_command
from nbtorch.cli.objects import load_detector
from nbtorch.cli.output import data_name, output_folder, row_counter
from nbtorch.cli.tables import new_chunks
from nbtorch.errors import ConfigError, check_choice, check_flag
from nbtorch.files import append_csv, atomic_write, write_csv
from nbtorch.monitoring.monitor import Monitor
from nbtorch.monitoring.mute import muted_sensors, without_readings
from nbtorch.monitoring.review import Review
from nbtorch.monitoring.stream import warn_of_silence
from nbtorch.operations.patterns import Patterns
from nbtorch.operations.plant.plant import Plant
from nbtorch.operations.plant.review import PlantReview
from nbtorch.report.accepting import first_accept_step
from nbtorch.report.digest import Digest
from nbtorch.report.summary import sentences
from nbtorch.results.events import Event, PatternMatch
from nbtorch.results.scored import ScoredRows
from nbtorch.wording.tables import PLACES, POSITIONS, advisories_table, events_table, findings_table

RESULTS = ["report.html", "findings.csv", "events.csv", "advisories.csv", "components.csv", "scores.csv"]
RESULTS += ["relations.csv", "contributions.csv", "expected.csv"]


def run(config: DictConfig) -> None:
    """Score new data with a monitor or a plant. No result replaces an older one until every row is read."""
    detector = load_detector(config.ckpt)
    with output_folder(config, "detect", RESULTS) as folder:
        if isinstance(detector, Plant):
            _detect_with_plant(detector, config, folder)
        else:
            _detect_with_monitor(detector, config, folder)


def _detect_with_monitor(monitor: Monitor, config: DictConfig, folder: Path) -> None:
    muted = muted_sensors(plain(config.mute), monitor.sensors_)
    review = Review(monitor.about(muted), _PatternNames(config.patterns, monitor).add_to)
    with _scored_chunks(monitor, muted, config, folder) as chunks:
        for rows in chunks:
            review.feed(rows)
        accepting = partial(accept_command, config)
        review.write_report(folder / "report.html", _asset(config), data_name(config.data), accepting)
        digest = review.digest()
        _write_tables(folder, digest, has_patterns=config.patterns is not None)
    print("\n".join(sentences(digest) + first_accept_step(digest, accepting)))


def _detect_with_plant(plant: Plant, config: DictConfig, folder: Path) -> None:
    from nbtorch.report import plant as plant_report

    if config.patterns is not None:
        raise ConfigError("Patterns belong to a single monitor, and this is a plant. Leave out patterns.")
    muted = muted_sensors(plain(config.mute), plant.sensors_)
    review = PlantReview(
        plant.summary_, {name: monitor.about(muted) for name, monitor in plant.monitors_.items()}
    )
    with (
        _scored_chunks(plant, muted, config, folder) as chunks,
        atomic_write(folder / "relations.csv") as relations,
    ):
        for rows in chunks:
            review.feed(rows)
            scores = [own.scores.add_prefix(f"{name}.") for name, own in rows.relations.items()]
            append_csv(relations, pd.concat(scores, axis=1))
        review.write_report(folder / "report.html", config.asset, data_name(config.data))
        digest = review.digest()
        _write_tables(folder, digest.whole, has_places=True)
        write_csv(folder / "components.csv", digest.components())
    print("\n".join(plant_report.sentences(digest)))


def _write_tables(folder: Path, digest: Digest, has_patterns: bool = False, has_places: bool = False) -> None:
    events = events_table(digest.events, digest.has_runs, has_patterns, has_places)
    write_csv(folder / "findings.csv", findings_table(digest.findings, has_places).drop(columns=PLACES))
    write_csv(
        folder / "advisories.csv", advisories_table(digest.advisories, has_places).drop(columns=POSITIONS)
    )
    write_csv(folder / "events.csv", events.drop(columns=POSITIONS))


def _asset(config: DictConfig) -> str:
    """The asset's name: as configured, else the checkpoint's name, or its folder's for a `model.ckpt`."""
    path = Path(str(config.ckpt)).expanduser().resolve()
    return str(config.asset or (path.parent.name if path.name == "model.ckpt" else path.stem))


@contextmanager
def _scored_chunks(
    detector: Any, muted: list[str], config: DictConfig, folder: Path
) -> Iterator[Iterator[Any]]:
    """The scored rows of each chunk. Their tables replace older ones only if the block ends well."""
    check_choice("contributions", config.contributions, ("alarms", "all"))
    check_flag("expected", config.expected)

    def chunks() -> Iterator[Any]:
        stream = detector.stream()
        count = row_counter("scored")
        done = 0
        for read in new_chunks(config.data, detector):
            detector.check(frame := without_readings(read, muted, detector.columns_))
            rows = stream.extend(frame)
            append_csv(scores, rows.scores)
            wanted = slice(None) if config.contributions == "all" else rows.scores["alarm"].to_numpy()
            append_csv(contributions, rows.contributions[wanted].astype("float32"))
            if expected is not None:
                append_csv(expected, rows.expected)
            yield rows
            count(done := done + len(frame))
        warn_of_silence([name for name in stream.silent_conditions if name not in muted])

    with (
        atomic_write(folder / "scores.csv") as scores,
        atomic_write(folder / "contributions.csv") as contributions,
        atomic_write(folder / "expected.csv") if config.expected else nullcontext() as expected,
    ):
        yield chunks()


class _PatternNames:
    """Matches events to labelled ones. An event that spans chunks is judged by the first that holds it."""

    def __init__(self, path: str | None, monitor: Monitor) -> None:
        self.patterns: Patterns | None = None
        self.matches: dict[int, PatternMatch] = {}
        if path is not None:
            self.patterns = checkpoint.load_as(Patterns, path)
            self.patterns.check(monitor)

    def add_to(self, events: list[Event], rows: ScoredRows, offset: int) -> list[Event]:
        if self.patterns is None:
            return events
        new = [event for event in events if event.first_row >= offset]
        positions = [(event.first_row - offset, event.last_row - offset) for event in new]
        found = self.patterns.match(rows, pd.DataFrame(positions, columns=POSITIONS))
        for event, match in zip(new, found.itertuples(index=False), strict=True):
            self.matches[event.number] = PatternMatch(*match)
        return [replace(event, match=self.matches.get(event.number)) for event in events]
