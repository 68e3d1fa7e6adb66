"""A fleet: the same kind of monitor for every asset, and a ranking of their health."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import pandas as pd

from nbtorch import checkpoint
from nbtorch.data.columns import as_names
from nbtorch.data.provenance import Provenance
from nbtorch.errors import CheckpointError, ConfigError, OutputError, check_choice, check_share, listed
from nbtorch.files import (
    atomic_write,
    check_replaceable,
    locked,
    output_error,
    remove,
    safe_name,
    together,
    write_csv,
    write_json,
)
from nbtorch.monitoring.monitor import Monitor
from nbtorch.operations.fleet.assets import Assets, find_assets
from nbtorch.operations.fleet.engines import Engine, LocalEngine, Lost, RayEngine
from nbtorch.operations.fleet.job import FILES, AssetResult, Job, work
from nbtorch.operations.fleet.sisters import compare
from nbtorch.reading.options import ONE_SOURCE, reading_of_all

RESULTS = ["fleet.html", "fleet.csv", "sisters.csv"]

_COLUMNS = ["health", "state", "rows", "judged_share", "events", "peak", "since", "sensors", "description"]
_ENGINES = {"local": LocalEngine, "ray": RayEngine}
_RECORD = "result.json"


class Fleet:
    """Trains and scores one monitor for each asset, with its results in one folder.

    An asset that fails does not stop the others, and a second run into the same folder does only what the
    first left undone.

    Args:
        out: The folder for the results.
        engine: `"local"`, `"ray"`, or an engine with options of its own.
        reports: Whether each asset gets its own HTML report.
        overwrite: Whether results from other data or settings may be replaced.
        progress: Is given a line of text as each asset finishes, such as `print`.

    Example:
        >>> import nbtorch, tempfile
        >>> from nbtorch.datasets.simulators import condenser
        >>> assets = {"north": condenser(days=1), "south": condenser(days=1, seed=1)}
        >>> fleet = nbtorch.Fleet(tempfile.mkdtemp(), reports=False)
        >>> sorted(fleet.train(nbtorch.Monitor("pca"), assets).index)
        ['north', 'south']
    """

    def __init__(
        self,
        out: str | os.PathLike[str],
        *,
        engine: Engine | str = "local",
        reports: bool = True,
        overwrite: bool = False,
        progress: Callable[[str], object] | None = None,
    ) -> None:
        if not isinstance(engine, Engine):
            check_choice("engine", engine, _ENGINES)
        self.out = Path(out).expanduser()
        self.engine = engine if isinstance(engine, Engine) else _ENGINES[engine]()
        self.reports = reports
        self.overwrite = overwrite
        self.progress = progress or (lambda _: None)

    def train(
        self,
        monitor: Monitor,
        normal: Assets,
        new: Assets | None = None,
        *,
        split: float | str | pd.Timestamp | None = None,
        asset: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Fit a copy of `monitor` to each asset, score its new data, and return the ranking.

        Args:
            monitor: Its settings serve every asset.
            normal: Healthy data: tables by name; a folder or glob, with a file or subfolder for each asset;
                or one table with an `asset` column.
            new: The data to score, in any of those forms.
            split: Without `new`, each asset's rows are scored from this time or share on; 0.7 by default.
            asset: The column that names the asset.
            **options: The options of `read_table`. A query and periods are those of `normal` alone.

        Returns:
            A row for each asset: the failed ones, with their `error`, and then the least healthy first.
        """
        if new is not None and split is not None:
            raise ConfigError("Give the data to score in new, or a split of the training data, not both.")
        options["wanted"] = sorted({*monitor.named_columns(), *as_names(options.get("wanted"))})
        options.setdefault("modes", True)
        cut = _checked_split(split) if new is None else None
        healthy = find_assets(normal, asset, options)
        later_options = {name: value for name, value in options.items() if name not in ONE_SOURCE}
        first = next(iter(healthy.values()))
        if asset is not None and isinstance(first, pd.DataFrame):
            later_options["like"] = Provenance.of(first).remembered(map(str, first.columns))
        later = {} if new is None else find_assets(new, asset, later_options)
        jobs: dict[str, Job | AssetResult] = {}
        for name in healthy | later:
            if name not in healthy or (later and name not in later):
                lacking = "healthy data to train on" if name in later else "new data to score"
                jobs[name] = AssetResult({"error": f"There are no {lacking} under this name."})
            else:
                jobs[name] = Job(
                    monitor.clone(), healthy[name], later.get(name), cut, self.reports, asset=name
                )
        return self._run(jobs)

    def detect(
        self, trained: str | os.PathLike[str], new: Assets, *, asset: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Score `new` with the monitors in the folder of an earlier run. The rest is as in `train`."""
        earlier = Fleet(trained)
        if not (earlier.out / "assets").is_dir():
            raise CheckpointError(f"{trained} holds no trained fleet. Give the folder of an earlier run.")
        if asset is not None and not isinstance(new, Mapping | pd.DataFrame):
            # One table is read once for all monitors, which were trained with the same options.
            monitors = [
                checkpoint.load_as(Monitor, path) for path in sorted(earlier.out.glob("assets/*/model.ckpt"))
            ]
            options = {"like": reading_of_all(monitors) if monitors else None} | options
        later = find_assets(new, asset, options)
        jobs: dict[str, Job | AssetResult] = {}
        for path in sorted(earlier.out.glob(f"assets/*/{_RECORD}")):
            if name := _read_record(path).get("asset"):
                jobs[name] = AssetResult({"error": "There are no new data to score under this name."})
        for name, source in later.items():
            try:
                monitor = (earlier.folder(name) / "model.ckpt").read_bytes()
                jobs[name] = Job(monitor, None, source, None, self.reports, asset=name)
            except OSError:
                jobs[name] = AssetResult({"error": f"{trained} has no monitor under this name."})
        return self._run(jobs)

    def folder(self, asset: object) -> Path:
        """Where an asset's checkpoint, scores, events and report are."""
        return self.out / "assets" / safe_name(asset)

    def _run(self, jobs: dict[str, Job | AssetResult]) -> pd.DataFrame:
        from nbtorch.report.fleet import write_fleet_page

        try:
            (self.out / "assets").mkdir(parents=True, exist_ok=True)
            with locked(
                self.out / ".lock", f"Another run is writing to {self.out}. Wait, or choose another."
            ):
                check_replaceable(self.out / name for name in RESULTS)
                facts = self._complete(jobs)
                sisters = compare({name: own["profile"] for name, own in facts.items() if "profile" in own})
                ranking = self._ranked(facts)
                odd = sisters.standing_out()["description"].groupby("asset").first()
                ranking["unlike_sisters"] = odd.reindex(ranking.index).astype(object)
                with together(self.out, rescues=False):
                    write_csv(self.out / "sisters.csv", sisters.table)
                    write_csv(self.out / "fleet.csv", ranking.drop(columns="timeline"))
                    write_fleet_page(
                        self.out / "fleet.html", ranking, sisters.table, sisters.shared, self.reports
                    )
        except OSError as error:
            raise output_error(error.filename or self.out, error) from error
        return ranking.drop(columns="timeline")

    def _finished(self, digests: dict[str, str]) -> dict[str, dict[str, Any]]:
        """The facts of the assets whose stored results come from the same data and settings."""
        records = {name: _read_record(self.folder(name) / _RECORD) for name in digests}
        finished = {name: record for name, record in records.items() if record.get("digest") == digests[name]}
        stale = [name for name in digests if records[name] and name not in finished]
        if stale and not self.overwrite:
            raise OutputError(
                f"{self.out} holds results for {listed(stale)} from other data or settings. "
                "Choose another out, or add overwrite=true."
            )
        return finished

    def _complete(self, jobs: dict[str, Job | AssetResult]) -> dict[str, dict[str, Any]]:
        """Do every job that has no result yet, and return the facts of all."""
        facts = {name: job.facts for name, job in jobs.items() if isinstance(job, AssetResult)}
        runnable = {name: job for name, job in jobs.items() if isinstance(job, Job)}
        digests = {name: job.digest() for name, job in runnable.items()}
        finished = self._finished(digests)
        if finished:
            self.progress(f"{len(finished):,} of {len(jobs):,} assets are finished already.")
        facts |= finished
        check_replaceable(
            self.folder(name) / file for name in runnable.keys() - finished.keys() for file in FILES
        )

        def note(name: str, outcome: AssetResult) -> None:
            facts[name] = outcome.facts
            verdict = (
                f"failed: {outcome.facts['error']}" if "error" in outcome.facts else outcome.facts["state"]
            )
            self.progress(f"[{len(facts)}/{len(jobs)}] {name}: {verdict}")

        def to_do() -> Iterator[tuple[str, Job]]:
            for name in [name for name in runnable if name not in finished]:
                try:
                    job = runnable[name] if self.engine.shares_files else runnable[name].portable()
                except Exception as error:
                    note(name, AssetResult.of(error))
                else:
                    yield name, job

        if len(facts) < len(jobs):
            with closing(self.engine.run(work, to_do())) as outcomes:
                for name, result in outcomes:
                    outcome = AssetResult({"error": result.reason}) if isinstance(result, Lost) else result
                    if outcome.files:
                        self._keep(name, outcome, digests[name])
                    note(name, outcome)
        return {name: facts[name] for name in jobs}

    def _keep(self, name: str, outcome: AssetResult, digest: str) -> None:
        """The record goes first and comes back last, so an asset is finished only with all its files."""
        folder = self.folder(name)
        check_replaceable(folder / file for file in FILES)
        for path in [folder / _RECORD, *folder.glob(".*.partial")]:
            path.unlink(missing_ok=True)
        with together(folder, rescues=False):
            for file_name in {*FILES} - outcome.files.keys():
                remove(folder / file_name)
            for file_name, content in outcome.files.items():
                with atomic_write(folder / file_name) as file:
                    file.write(content)
        write_json(folder / _RECORD, {"asset": name, "digest": digest, **outcome.facts})

    def _ranked(self, facts: dict[str, dict[str, Any]]) -> pd.DataFrame:
        columns = [*_COLUMNS, "warnings", "error", "timeline"]
        table = pd.DataFrame(list(facts.values()), pd.Index(list(facts), name="asset"), columns, dtype=object)
        numbers = {"health": float, "judged_share": float, "peak": float, "rows": "Int64", "events": "Int64"}
        table = table.astype(numbers).fillna({"state": "failed"})
        table["folder"] = [f"assets/{safe_name(name)}" if "rows" in facts[name] else None for name in facts]
        table["last_verdict"] = [own.get("last_verdict") for own in facts.values()]
        table["advisory"] = [own.get("profile", {}).get("advisory") for own in facts.values()]
        return table.sort_values(["health", "peak"], ascending=[True, False], na_position="first")


def _checked_split(split: object) -> float | pd.Timestamp:
    if split is None or isinstance(split, int | float):
        check_share("split", share := 0.7 if split is None else split)
        return share
    try:
        return pd.to_datetime(split, format="ISO8601")
    except (TypeError, ValueError):
        raise ConfigError(f"split must be a share, or a time such as 2025-03-01, not {split!r}.") from None


def _read_record(path: Path) -> dict[str, Any]:
    """What a finished asset left. A record that is damaged, or has lost its files, is none."""
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    is_whole = isinstance(record, dict) and all(path.with_name(name).is_file() for name in FILES[:3])
    return record if is_whole else {}
