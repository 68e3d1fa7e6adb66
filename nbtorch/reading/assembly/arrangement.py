"""Give every row of the files its place in the table: by run, then by time."""

from dataclasses import dataclass, field
from datetime import tzinfo

import numpy as np
import pandas as pd
import pyarrow as pa

from nbtorch.errors import DataError
from nbtorch.reading.assembly.stretches import Stretch
from nbtorch.reading.options import EACH_FILE, Options
from nbtorch.reading.read_report import FileReport, ReadReport
from nbtorch.reading.times.dates import DAY, NO_TIME, Stamps
from nbtorch.reading.times.timeline import (
    as_index,
    is_day_first,
    local_to_utc,
    remark_on_swapped_days,
    swapped_back,
    zone_of,
)
from nbtorch.reading.values.spelling import to_number
from nbtorch.signals.vocabulary import FLAGS, PLAIN_MISSING


@dataclass
class Arrangement:
    """Where the rows of the files go, and the index and labels of the table that they make.

    Attributes:
        places: For each row of the files, its row in the table, which others may share; -1 for none.
        stamps: The time of each row of the table, if there is one; `runs` and `labels` hold codes likewise.
    """

    places: np.ndarray
    rows: int
    stamps: np.ndarray | None = None
    zone: tzinfo | None = None
    time_name: str | None = None
    runs: np.ndarray | None = None
    run_names: pd.Index = field(default_factory=lambda: pd.Index([]))
    labels: np.ndarray | None = None
    label_values: pd.Index = field(default_factory=lambda: pd.Index([]))
    newest_first: bool = False

    def index(self, start: int, stop: int) -> pd.Index:
        """The index of some rows of the table."""
        inner: pd.Index = pd.RangeIndex(start, stop)
        if self.stamps is not None:
            inner = as_index(self.stamps[start:stop], self.zone, self.time_name)
        if self.runs is None:
            return inner
        runs = self.runs[start:stop]
        if self.stamps is None:
            inner = pd.Index(inner.to_numpy() - np.searchsorted(self.runs, runs), name="row")
        return pd.MultiIndex.from_arrays([self.run_names[runs], inner], names=["run", inner.name])


class _Codes:
    """A column of texts kept as small numbers, in order of first appearance."""

    def __init__(self) -> None:
        self.codes: dict[str, int] = {}
        self.parts: list[np.ndarray] = []

    def add(self, texts: pa.Array, prefix: str = "") -> None:
        encoded = texts.dictionary_encode()
        codes = [
            self.codes.setdefault(prefix + text, len(self.codes)) for text in encoded.dictionary.to_pylist()
        ]
        self.parts.append(np.array(codes, dtype=np.int32)[encoded.indices.to_numpy()])


class Keys:
    """The stamps, runs and labels of all rows: the little that must be held to order a table of any size."""

    def __init__(self, report: ReadReport, options: Options) -> None:
        self.report = report
        self.options = options
        self.origins: list[tuple[FileReport, pd.Index]] = []
        self.sensor_sets: list[int] = []
        self.stamps: list[Stamps] = []
        self.runs = _Codes()
        self.labels = _Codes()
        self.rows = 0
        self.day_first: bool | None = None
        self._settled: tuple[np.ndarray, tzinfo | None] | None = None
        self._file_names = _distinct_file_names(report.files)

    def add(self, stretch: Stretch) -> None:
        """Keep the keys of one more stretch."""
        count = len(stretch.lines)
        several = len(self.report.files) > 1
        if self.origins and bool(self.stamps) != (stretch.stamps is not None):
            timed, untimed = (self.origins[0][0], stretch.file)[:: 1 if self.stamps else -1]
            raise DataError(
                f"{timed.name} has times but {untimed.name} has none, so they cannot be joined. "
                "Choose files with a glob, or name the column with data.time."
            )
        self.origins.append((stretch.file, stretch.lines))
        self.sensor_sets.append(hash(frozenset(stretch.names)))
        self.rows += count
        if stretch.stamps is not None:
            self.stamps.append(stretch.stamps)
        file_name = self._file_names[id(stretch.file)]
        if stretch.runs is not None:
            # Without times, run 1 of one file cannot be taken to continue run 1 of another.
            self.runs.add(stretch.runs, f"{file_name}/" if several and stretch.stamps is None else "")
        elif self.options.run == EACH_FILE or (several and stretch.stamps is None):
            self.runs.add(pa.repeat(file_name, count))
        if self.options.label:
            self.labels.add(pa.repeat("", count) if stretch.labels is None else stretch.labels)

    def where(self, row: int) -> str:
        """Name the line that a row came from."""
        for file, lines in self.origins:
            if row < len(lines):
                return f"line {lines[row]} of {file.name}"
            row -= len(lines)
        raise IndexError(row)

    def arrange(self, period: pd.Timedelta | None) -> Arrangement:
        """Settle the times and put the rows in order. Those of one `period` share a row."""
        runs = np.concatenate(self.runs.parts) if self.runs.parts else None
        if self.stamps or self._settled:
            arrangement = self._by_time(runs, period)
        else:
            places = np.arange(self.rows)
            if runs is not None:
                places[np.argsort(runs, kind="stable")] = np.arange(self.rows)
            arrangement = Arrangement(places, self.rows, runs=None if runs is None else np.sort(runs))
            if period is not None:
                raise DataError("data.resample needs times, and none were found. Name them with data.time.")
        names = list(self.runs.codes)
        numbered = all(
            name.isascii() and name.isdigit() and len(name) < 19 and str(int(name)) == name for name in names
        )
        arrangement.run_names = pd.Index([int(name) for name in names] if numbered else names)
        if self.labels.parts and "label" in self.report.roles:
            self._place_labels(arrangement)
        return arrangement

    def _series(self, runs: np.ndarray | None) -> np.ndarray:
        """A code that rows share if they belong to one run and hold the same sensors."""
        sets, distinct = pd.factorize(np.array(self.sensor_sets))
        series = np.repeat(sets, [len(lines) for _, lines in self.origins])
        return series if runs is None else series + len(distinct) * runs.astype(np.int64)

    def _times(self, runs: np.ndarray | None) -> tuple[np.ndarray, tzinfo | None]:
        stamps = Stamps.join(self.stamps)
        self.stamps = []
        given = self.options.dayfirst
        usual = self.options.usual.get("dayfirst")
        day_first = self.day_first = is_day_first(stamps, given, self.where, self.report.remarks, usual)
        if day_first is not None:
            self.report.roles["dates"] = "day first" if day_first else "month first"
        times = stamps.month_first if day_first is False else stamps.day_first
        if not stamps.is_certain:
            times = swapped_back(stamps, times, self.where, self.report.remarks)
        if stamps.is_certain:
            remark_on_swapped_days(times, self.report.remarks)
        zone = zone_of(stamps.zoned, self.options.timezone, self.where)
        if zone is not None and not stamps.zoned.all():
            local = np.where(stamps.zoned, NO_TIME, times)
            times = np.where(stamps.zoned, times, local_to_utc(local, zone, self._series(runs), self.where))
        start = 0
        for file, lines in self.origins:
            for line in lines[times[start : start + len(lines)] == NO_TIME]:
                file.skip(line, "has a date that the calendar lacks")
                file.rows -= 1
            start += len(lines)
        for file in self.report.files:
            file.check_skipped(file.rows)
        return times, zone

    def _by_time(self, runs: np.ndarray | None, period: pd.Timedelta | None) -> Arrangement:
        times, zone = self._settled = self._settled or self._times(runs)
        newest_first = self._remark_on_order(times, runs)
        order = np.argsort(times, kind="stable") if runs is None else np.lexsort((times, runs))
        order = order[times[order] != NO_TIME]
        times = times[order]
        ordered_runs = None if runs is None else runs[order]
        if period is not None:
            self._check_repeats(times, self._series(runs)[order], order)
            times = start_of_period(times, period, zone)
        begins = np.ones(len(times), dtype=bool)
        begins[1:] = times[1:] != times[:-1]
        if ordered_runs is not None:
            begins[1:] |= ordered_runs[1:] != ordered_runs[:-1]
            ordered_runs = ordered_runs[begins]
        places = np.full(self.rows, -1, dtype=np.int32)
        places[order] = np.cumsum(begins, dtype=np.int32) - 1
        name = self.report.roles["time"]
        if " + " in name or any(
            name in file.unnamed or file.form.get("header") == "none" for file in self.report.files
        ):
            name = "time"
        return Arrangement(
            places, int(begins.sum()), times[begins], zone, name, ordered_runs, newest_first=newest_first
        )

    def _remark_on_order(self, times: np.ndarray, runs: np.ndarray | None) -> bool:
        """Report rows that come before their predecessor in a file; return whether most do."""
        start = 0
        back = 0
        forth = 0
        first = None
        for _, lines in self.origins:
            rows = np.arange(start, start + len(lines))
            start += len(lines)
            rows = rows[times[rows] != NO_TIME]
            if runs is not None:
                rows = rows[np.argsort(runs[rows], kind="stable")]
            steps = np.diff(times[rows]) * (1 if runs is None else np.diff(runs[rows]) == 0)
            back = back + int((steps < 0).sum())
            forth = forth + int((steps > 0).sum())
            if first is None and back:
                first = int(rows[1:][steps < 0][0])
        if first is not None:
            self.report.remarks["order"] = (
                f"Rows were put in time order: time went back {'once' if back == 1 else f'{back:,} times'}, "
                f"first on {self.where(first)}."
            )
        return bool(back > 10 * forth)

    def _check_repeats(self, times: np.ndarray, series: np.ndarray, order: np.ndarray) -> None:
        """Resampling would hide that several machines share a file, so look before it does."""
        if self.options.repeated is None and (times[1:] == times[:-1]).any():
            repeats = pd.DataFrame({"time": times, "series": series}).duplicated().to_numpy()
            check_repeats(int(repeats.sum()), int((~repeats).sum()), self.where(int(order[repeats.argmax()])))

    def _place_labels(self, arrangement: Arrangement) -> None:
        """Where rows were merged the largest number wins, so no fault is lost; of texts, the rarest."""
        texts = list(self.labels.codes)
        codes = np.concatenate(self.labels.parts)
        blank = [text.lower() in PLAIN_MISSING - {"none"} for text in texts]
        numbers = [FLAGS.get(text.lower(), to_number(text.replace(",", "."), ".")) for text in texts]
        if all(empty or number is not None for empty, number in zip(blank, numbers, strict=True)):
            values = pd.Index(np.array(numbers, dtype=float))
            weight = values.fillna(-np.inf).to_numpy()
            if (weight == np.floor(weight)).all() and (np.abs(weight) < 2**53).all():
                values = values.astype(np.int64)
        else:
            values = pd.Index([None if empty else text for empty, text in zip(blank, texts, strict=True)])
            weight = np.where(blank, -np.inf, -np.bincount(codes))
        by_weight = np.argsort(weight, kind="stable")
        ranks = np.argsort(by_weight).astype(np.int32)[codes]
        placed = arrangement.places >= 0
        arrangement.labels = np.zeros(arrangement.rows, dtype=np.int32)
        np.maximum.at(arrangement.labels, arrangement.places[placed], ranks[placed])
        arrangement.label_values = values[by_weight]


def check_repeats(repeated: int, rows: int, example: str) -> None:
    """Refuse a table in which so many stamps repeat that its rows cannot be one series."""
    if repeated > max(12, rows / 4):
        raise DataError(
            f"{repeated:,} time stamps are repeated, the first at {example}. If the rows come from several "
            "machines, name their column with data.run (data.run=file for a file each); if from several "
            "sensors, set data.tag and data.value; otherwise set data.repeated to first, last or mean."
        )


def start_of_period(times: np.ndarray, period: pd.Timedelta, zone: tzinfo | None) -> np.ndarray:
    """The stamp of the period that each time falls in."""
    length = period // pd.Timedelta(microseconds=1)
    if zone is None:
        return times - times % length
    wall = as_index(times, zone).tz_localize(None).asi8
    if length % DAY:  # One offset throughout keeps the periods even across a change of clocks.
        return times - (times + (wall[0] - times[0])) % length
    midnights = as_index(wall - wall % length, None)
    return midnights.tz_localize(
        zone, ambiguous=np.ones(len(times), dtype=bool), nonexistent="shift_forward"
    ).asi8


def _distinct_file_names(files: list[FileReport]) -> dict[int, str]:
    """The shortest names that tell the files apart."""
    for depth in range(max(len(file.path.parts) for file in files)):
        names = [
            "/".join((*file.path.parent.parts[len(file.path.parent.parts) - depth :], file.path.stem))
            for file in files
        ]
        if len(set(names)) == len(files):
            break
    else:
        names = [str(file.path) for file in files]
    return {id(file): name for file, name in zip(files, names, strict=True)}
