"""One asset's work. A worker returns its files as bytes, so only the program that asked writes results."""

import hashlib
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from nbtorch import checkpoint
from nbtorch.data.provenance import Provenance
from nbtorch.data.runs import time_index
from nbtorch.errors import ConfigError, DataError, NbtorchError, NbtorchWarning
from nbtorch.files import jsonable, write_csv
from nbtorch.monitoring.monitor import Monitor
from nbtorch.monitoring.result import Detection
from nbtorch.operations.fleet.assets import Files, Source, digest_of, table_of
from nbtorch.operations.fleet.sisters import profile
from nbtorch.wording.tables import PLACES, POSITIONS

FILES = ["model.ckpt", "scores.csv", "events.csv", "findings.csv", "advisories.csv", "report.html"]

_TIMELINE_CELLS = 60


@dataclass(frozen=True)
class Job:
    """Train `monitor` on `normal` and score `new`.

    Attributes:
        monitor: An unfitted monitor; or the bytes of a checkpoint, and then nothing is trained.
        normal: Healthy data.
        new: What to score. None means the rows of `normal` from `split` on.
        split: A share of the rows, or a time.
        report: Whether to write the asset's own report.
        asset: The name that heads that report.
        warnings: What reading the files has had to say already.
    """

    monitor: Monitor | bytes
    normal: Source | None
    new: Source | None
    split: float | pd.Timestamp | None
    report: bool
    warnings: tuple[str, ...] = ()
    asset: str | None = None

    def digest(self) -> str:
        """Changes with anything that would change the result."""
        monitor = self.monitor if isinstance(self.monitor, bytes) else repr(_plain(self.monitor)).encode()
        data = [None if source is None else digest_of(source) for source in (self.normal, self.new)]
        return hashlib.sha256(monitor + repr((data, self.split, self.report)).encode()).hexdigest()[:32]

    def portable(self) -> "Job":
        """The job with its files read, for a worker on another machine."""
        with _warnings() as said:
            normal, new = self.tables()
        return replace(self, normal=normal, new=new, warnings=tuple(said))

    def tables(self) -> list[pd.DataFrame | None]:
        """The rows of `normal`, and those of `new` read like them."""
        normal = None if self.normal is None else table_of(self.normal)
        if not isinstance(self.new, Files):
            return [normal, self.new]
        if isinstance(self.monitor, bytes):
            return [normal, table_of(self.new, _loaded(self.monitor))]
        assert normal is not None
        return [normal, table_of(self.new, Provenance.of(normal).remembered(map(str, normal.columns)))]


@dataclass(frozen=True)
class AssetResult:
    """Plain facts about an asset, with an `error` if it failed, and the content of its files by name."""

    facts: dict[str, Any]
    files: dict[str, bytes] = field(default_factory=dict)

    @classmethod
    def of(cls, error: Exception) -> "AssetResult":
        """A failure."""
        return cls({"error": str(error) if isinstance(error, NbtorchError) else repr(error)})


def work(job: Job) -> AssetResult:
    """Do a job. Whatever goes wrong is its outcome, so that the other assets go on."""
    torch.set_num_threads(1)  # The order of a sum, and so its last digit, depends on the number of threads.
    try:
        with _warnings() as said, tempfile.TemporaryDirectory(prefix="nbtorch-") as folder:
            facts = _facts(_train_and_score(job, Path(folder)))
            files = {path.name: path.read_bytes() for path in Path(folder).iterdir()}
    except Exception as error:
        return AssetResult.of(error)
    return AssetResult(jsonable(facts | {"warnings": list(dict.fromkeys([*job.warnings, *said]))}), files)


def _train_and_score(job: Job, folder: Path) -> Detection:
    normal, new = job.tables()
    if new is None:
        normal, new = _split(normal, job.split)
    if isinstance(job.monitor, bytes):
        (folder / "model.ckpt").write_bytes(job.monitor)
        monitor = _loaded(job.monitor)
    else:
        monitor = job.monitor.fit(normal)
        monitor.save(folder / "model.ckpt")
    result = monitor.detect(new)
    write_csv(folder / "scores.csv", result.scores)
    write_csv(folder / "events.csv", result.events.drop(columns=POSITIONS))
    write_csv(folder / "findings.csv", result.findings.drop(columns=PLACES))
    write_csv(folder / "advisories.csv", result.advisories.drop(columns=POSITIONS, errors="ignore"))
    if job.report:
        result.report(folder / "report.html", asset=job.asset)
    return result


def _loaded(content: bytes) -> Monitor:
    with tempfile.TemporaryDirectory(prefix="nbtorch-") as folder:
        (path := Path(folder, "model.ckpt")).write_bytes(content)
        return checkpoint.load_as(Monitor, path)


def _split(table: pd.DataFrame, split: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    if not isinstance(split, pd.Timestamp):
        cut = round(split * len(table))
        return table.iloc[:cut], table.iloc[cut:]
    times = time_index(table.index)
    if times is None:
        raise ConfigError("The data have no times, so give split as a share of the rows, such as 0.7.")
    earlier = times < (split if split.tz and times.tz else split.tz_localize(None).tz_localize(times.tz))
    if earlier.all() or not earlier.any():
        raise DataError(f"The data run from {times.min()} to {times.max()}, all on one side of {split}.")
    return table[earlier], table[~earlier]


def _facts(result: Detection) -> dict[str, Any]:
    scores = result.scores
    events = result.events
    states = scores["state"].to_numpy()
    judged = np.isin(states, ["normal", "fault"])
    # A fault that is still there matters more than one that has passed.
    weights = np.arange(1, judged.sum() + 1)
    facts: dict[str, Any] = {
        "health": 100 * np.average(states[judged] == "normal", weights=weights) if judged.any() else None,
        "state": states[-1],
        "rows": len(states),
        "judged_share": judged.mean(),
        "events": len(events),
        "peak": events["peak"].max() / result.about["limits"]["score"] if len(events) else None,
        "last_verdict": states[judged][-1] if judged.any() else None,
        "profile": profile(result),
        "timeline": [_cell(part) for part in np.array_split(states, min(_TIMELINE_CELLS, len(states)))],
    }
    if len(result.findings):
        gravest = result.findings.iloc[0]
        since = events["since"][gravest.events[0]] if gravest.events else gravest.start
        facts |= {"since": since, "sensors": gravest.sensors, "description": gravest.description}
    elif len(result.advisories):
        first = result.advisories.iloc[0]
        facts |= {"since": first.since, "sensors": [first.sensor], "description": first.description}
    return facts


def _cell(states: np.ndarray) -> str:
    return "fault" if (states == "fault").any() else str(pd.Series(states).mode()[0])


def _plain(value: Any) -> Any:
    """Settings with their defaults, and without those that belong to a machine."""
    if hasattr(value, "settings"):
        kept = {name: _plain(item) for name, item in value.settings().items() if name not in value.transient}
        return type(value).__name__, kept
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


@contextmanager
def _warnings() -> Iterator[list[str]]:
    said: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", NbtorchWarning)
        warnings.showwarning = lambda message, *_, **__: said.append(str(message))
        yield said
