"""Scores a growing file or a pipe, line by line, and goes on after a restart from where it was."""

import math
import os
import threading
import zlib
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from itertools import islice
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import pandas as pd

from nbtorch.data.columns import folded
from nbtorch.errors import CheckpointError, ConfigError, DataError, check_flag, check_positive, listed, warn
from nbtorch.files import locked, output_error
from nbtorch.monitoring.mute import muted_sensors
from nbtorch.monitoring.stream import Sample
from nbtorch.operations.live.clock import LiveClock
from nbtorch.operations.live.event_lines import EventLines
from nbtorch.operations.live.following import Follower, GrowingFile, Unfinished
from nbtorch.operations.live.journal import Bookmark, Journal
from nbtorch.reading.lines import LineReader, ParsedLine, decode_lines
from nbtorch.reading.sources.files import find_files, kind_of
from nbtorch.reading.times.periods import kept_rows

if TYPE_CHECKING:
    from nbtorch.monitoring.monitor import Monitor
    from nbtorch.operations.plant.plant import Plant

_PREVIEW_LINES = 5000  # Enough days, at usual periods, to tell the day from the month.
_LINES_READ_AGAIN = 100  # At each end of what is known, for the reader to learn the dialect and the hour.
_TIMES_TO_JUDGE_PERIOD = 20
_MOST_SENSORS = 3
_ROWS_OF_SILENCE = 30
_LEAST_RELATIVE_SHARE = 0.15  # A sensor that contributes far less than the first is not worth naming.


class Watcher:
    """Iterate over it for the samples of a live table: `time`, `row`, a scores row, and `sensors` in alarm.

    A damaged line draws a warning and is skipped. A file may be rotated, cut short or written anew; samples
    no later than the last one scored are then passed over.

    Args:
        monitor: A fitted monitor or plant.
        source: A text file, or a binary stream such as `sys.stdin.buffer`.
        out: A folder for `scores.jsonl` and a bookmark, from which the next watcher goes on.
        follow: Whether to wait for more at the end of a file.
        backlog: Whether a first start scores the lines that a file holds already.
        poll: Seconds between looks for more.
        mute: Sensors to leave out, as if they had no readings.
        **options: The options of `read_table`.

    Example:
        >>> import io, nbtorch
        >>> from nbtorch.datasets.simulators import condenser
        >>> monitor = nbtorch.Monitor("pca").fit(condenser(days=2))
        >>> lines = io.BytesIO(condenser(days=1)[:2].to_csv().encode())
        >>> [sample.state for sample in nbtorch.Watcher(monitor, lines)]
        ['normal', 'normal']
    """

    def __init__(  # noqa: PLR0913 (released arguments)
        self,
        monitor: "Monitor | Plant",
        source: str | os.PathLike[str] | IO[bytes],
        *,
        out: str | os.PathLike[str] | None = None,
        follow: bool = True,
        backlog: bool = True,
        poll: float = 0.5,
        mute: str | Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        check_positive("poll", poll)
        check_flag("follow", follow)
        check_flag("backlog", backlog)
        if options.get("run") is not None:
            raise ConfigError("A watcher follows one run. Leave out data.run, and start one for each asset.")
        self._stream = monitor.stream()
        self._muted = muted_sensors(mute, monitor.sensors_)
        self._events: EventLines | None = None
        self._monitor = monitor
        self._follow = follow
        self._backlog = backlog
        self._source = _text_file(source) if isinstance(source, str | os.PathLike) else source
        self._out = None if out is None else Path(out).expanduser()
        self._options = options | {"like": monitor}
        self._parsed = LineReader(
            **self._options
        ).options  # So that a wrong option is refused before any line has come.
        self._follower = Follower(poll, threading.Event(), self._save)
        self._journal: Journal | None = None
        self._bookmark = Bookmark()
        self._follows_cut = False
        self._run_name: str | None = None
        self._first_times: list[pd.Timestamp] = []
        self._silent: dict[str, int] = {}
        self._is_saved = True
        self._told_of_repeats = False

    def __iter__(self) -> Generator[Sample, None, None]:
        return self._run(tells_events=False)

    def events(self) -> Generator[dict[str, Any], None, None]:
        """Yield no samples, but a line when an event, fault or advisory opens, changes or closes."""
        with closing(self._run(tells_events=True)) as samples:
            for _ in samples:
                assert self._events is not None
                yield from self._events.take()
        if self._events is not None:
            self._events.finish()
            yield from self._events.take()

    def _run(self, tells_events: bool) -> Generator[Sample, None, None]:
        with ExitStack() as held:
            if self._out is not None:
                self._resume(self._out, held)
            self._events = EventLines(self._monitor, self._muted, self._out) if tells_events else None
            self._bookmark.clock_ = self._bookmark.clock_ or {}
            self._clock = LiveClock(self._monitor.columns_, self._parsed, self._bookmark.clock_)
            try:
                if isinstance(self._source, Path):
                    yield from self._from_file(self._source)
                else:
                    yield from self._from_lines(self._lines(self._follower.pipe(self._source)), [], 0)
                if self._journal is None:  # Otherwise the next run may yet add to the open row.
                    yield from self._samples(self._clock.close())
                if len(self._first_times) < _TIMES_TO_JUDGE_PERIOD:
                    self._monitor.clock.check(pd.DatetimeIndex(self._first_times))
            except GeneratorExit:  # The caller left its loop, which it can do only between two samples.
                self._save()
                raise
            self._save()

    def stop(self) -> None:
        """End the iteration once the lines already read are scored. A thread or a signal may call it."""
        self._follower.stop.set()

    def _resume(self, folder: Path, held: ExitStack) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            busy = f"Another run is writing to {folder}. Stop it, or choose another out."
            held.enter_context(locked(folder / ".lock", busy))
            self._journal = Journal(folder)
        except OSError as error:
            raise output_error(error.filename or folder, error) from error
        self._bookmark = self._journal.bookmark
        try:
            self._stream = self._monitor.stream(resume=self._bookmark.stream_)
        except CheckpointError:
            self._bookmark.clock_ = None
            warn(f"Another monitor wrote to {folder}. This one starts new charts at the next sample.")

    def _save(self) -> None:
        if self._journal is not None and not self._is_saved:
            self._bookmark.stream_ = self._stream.state()
            self._journal.save()
        self._is_saved = True

    def _from_file(self, path: Path) -> Iterator[Sample]:
        while not self._follower.stop.is_set():
            try:
                file = GrowingFile(path)
            except OSError as error:
                raise DataError(f"Cannot read {path}: {error.strerror}.") from error
            preview = list(islice(self._lines(self._follower.so_far(file, self._follow)), _PREVIEW_LINES))
            known = self._known_lines(file, path)
            chunks = self._follower.file(file, self._follow)
            if not self._follow and self._journal is not None:
                chunks = _whole_lines_only(chunks, path)
            yield from self._from_lines(self._lines(chunks), preview, known)
            if not self._follow:
                return

    def _lines(self, chunks: Iterable[bytes]) -> Iterator[str]:
        with suppress(Unfinished):
            yield from decode_lines(chunks, self._options.get("encoding"))

    def _known_lines(self, file: GrowingFile, path: Path) -> int:
        """How many of the file's lines have been dealt with: none, unless it begins with just those."""
        bookmark = self._bookmark
        count = 0
        checksum = 0
        skips_all = not (self._backlog or bookmark.lines_ or bookmark.samples_)
        lines = self._lines(self._follower.so_far(file, self._follow))
        for line in islice(lines, None if skips_all else bookmark.lines_):
            count = count + 1
            checksum = _extended(checksum, line)
        if skips_all:
            bookmark.lines_ = count
            bookmark.checksum_ = checksum
            self._is_saved = False
        if (count, checksum) == (bookmark.lines_, bookmark.checksum_):
            return count
        warn(f"{path} no longer begins with the lines read so far, so it is read from its start.")
        return 0

    def _from_lines(self, lines: Iterator[str], preview: list[str], known: int) -> Iterator[Sample]:
        reader = LineReader(preview, **self._options)
        bookmark = self._bookmark
        for number, line in enumerate(islice(lines, known)):
            if min(number, known - number) < _LINES_READ_AGAIN:
                with suppress(DataError):
                    reader.parse(line)
            else:
                reader.line += 1
        if not known:
            bookmark.lines_ = 0
            bookmark.checksum_ = 0
            bookmark.repeats_ = True
        for line in lines:
            try:
                rows = self._rows(reader, line)
            except DataError as error:
                rows = []
                warn(f"{error} It is skipped.")
            samples = self._samples(rows)
            bookmark.lines_ = reader.line
            bookmark.checksum_ = _extended(bookmark.checksum_, line)
            self._is_saved = False
            yield from samples

    def _rows(self, reader: LineReader, line: str) -> list[ParsedLine]:
        """The rows that are complete with this line."""
        earlier_run = reader.run
        parsed = reader.parse(line)
        # A row that several lines make is complete only with a line of the next.
        self._run_name = earlier_run if reader.is_long or self._parsed.resample else reader.run
        if parsed is None or self._is_past(parsed[0]):
            return []
        time, values = parsed
        bookmark = self._bookmark
        if time is None:
            if self._parsed.without("resample").resample or self._has_periods:
                raise ConfigError(
                    "To resample or to take periods, watch needs times. Name them with data.time."
                )
            rows: list[ParsedLine] = [parsed]
        else:
            rows = list(self._clock.add(time, values, not reader.is_long))
        bookmark.repeats_ = False
        bookmark.time_ = None if time is None else time.value
        return rows

    @property
    def _has_periods(self) -> bool:
        return bool(self._parsed.start or self._parsed.end or self._parsed.exclude)

    def _samples(self, rows: Iterable[ParsedLine]) -> list[Sample]:
        options = self._parsed
        samples = []
        for time, values in rows:
            if (
                self._has_periods
                and not kept_rows(pd.DatetimeIndex([time]), options.start, options.end, options.exclude)[0]
            ):
                self._follows_cut = True
                continue
            if self._follows_cut:
                self._stream = self._monitor.stream()
                self._follows_cut = False
            samples.append(self._scored(time, values))
        return samples

    def _is_past(self, time: pd.Timestamp | None) -> bool:
        """Whether a source that began anew is still repeating what was scored before."""
        bookmark = self._bookmark
        if time is None or bookmark.time_ is None or not bookmark.repeats_ or time.value > bookmark.time_:
            return False
        if not self._told_of_repeats:
            latest = pd.Timestamp(bookmark.time_, tz=time.tz)
            warn(f"Samples up to {latest} were scored already, and are skipped.")
            self._told_of_repeats = True
        return True

    def _scored(self, time: pd.Timestamp | None, values: dict[str, float]) -> Sample:
        if time is not None and len(self._first_times) < _TIMES_TO_JUDGE_PERIOD:
            self._first_times.append(time)
            if len(self._first_times) == _TIMES_TO_JUDGE_PERIOD:
                self._monitor.clock.check(pd.DatetimeIndex(self._first_times))
        if muted := set(map(folded, self._muted)):
            values = {name: value for name, value in values.items() if folded(name) not in muted}
        self._note_silence(values)
        values = values | dict.fromkeys(self._muted, math.nan)
        bookmark = self._bookmark
        sample = Sample(time=time, row=bookmark.samples_)
        if self._run_name is None:
            sample |= self._stream.update(values, time)
        else:
            sample |= self._stream.update(pd.Series(values, name=(self._run_name, time)))
        sample["sensors"] = self._suspects() if sample.alarm else []
        bookmark.samples_ += 1
        if self._journal is not None:
            self._journal.add(sample)
        if self._events is not None:
            self._events.add(sample, self._stream.explain(), values, self._stream.standing)
        return sample

    def _note_silence(self, values: dict[str, float]) -> None:
        self._silent = {
            name: self._silent.get(name, 0) + 1 for name, value in values.items() if not math.isfinite(value)
        }
        if dead := [name for name, rows in self._silent.items() if rows == _ROWS_OF_SILENCE]:
            warn(f"No reading of {listed(dead)} has come for {_ROWS_OF_SILENCE} samples.")

    def _suspects(self) -> list[str]:
        shares = self._stream.explain()["contribution"]
        ranked = list(zip(shares.index, shares.tolist(), strict=True))[:_MOST_SENSORS]
        return [name for name, share in ranked if share >= _LEAST_RELATIVE_SHARE * shares.iloc[0]]


def _text_file(source: str | os.PathLike[str]) -> Path:
    path = Path(source).expanduser()
    if path.is_fifo():
        raise DataError(f"{path} is a pipe. Send it to standard input: nbtorch watch ckpt=... < {path}")
    if find_files(path) != [path] or (os.access(path, os.R_OK) and kind_of(path) != "text"):
        raise DataError(
            f"Only a single, plain text file can be followed. Score {source} with nbtorch detect."
        )
    return path


def _extended(checksum: int, line: str) -> int:
    return zlib.crc32(f"{line}\n".encode(errors="replace"), checksum)


def _whole_lines_only(chunks: Iterator[bytes], path: Path) -> Iterator[bytes]:
    """For a run that a later one will go on from: the writer may be in the middle of the last line."""
    chunk = b"\n"
    for chunk in chunks:
        yield chunk
    if not chunk.rstrip(b"\0").endswith((b"\n", b"\r")):
        warn(f"The last line of {path} has no end yet, so it is left for the next run.")
    raise Unfinished
