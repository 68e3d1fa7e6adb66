"""Finds events: stretches of alarm, each with its sensors, their direction and size, and since when."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nbtorch.data.runs import seconds_spanned
from nbtorch.diagnosis.diagnoser import Diagnoser
from nbtorch.diagnosis.evidence import EXCEEDS, ROW, SCORE, Evidence, RecentRows, columns_of
from nbtorch.diagnosis.instruments import InstrumentTracker
from nbtorch.diagnosis.symptoms import ROWS_BEFORE
from nbtorch.numerics.buckets import Buckets, ratio
from nbtorch.results.events import EVENT_GAP, MOST_SENSORS, Event, Length
from nbtorch.results.monitor_facts import MonitorFacts
from nbtorch.results.scored import ScoredRows, in_pieces
from nbtorch.wording.tables import events_table

_LOOK_BACK = 500  # The rows before an alarm in which its onset is looked for: five times the slowest chart.
_ROWS_AT_ONCE = 20_000  # Bounds the memory of the remembered rows.
# Enough to tell the quarters of an event apart.
_BUCKETS = 32
_FEWEST_BUCKETS = 2

# A sensor brings a new fault into a standing alarm if, for a block of alarmed rows, it is far off in its
# usual errors, far more so than earlier in the event, and gains more of the score than any other.
_BLOCK = 15
_FAR_OFF = 5.0
_FAR_MORE = 3.0
_MOST_OF_BLOCK = 0.75  # Healthy noise takes a row in ten too far out to count as recovered.


@dataclass
class _OpenEvent:
    """An event in progress. Its latest alarms stay pending, as they may yet turn out to begin another."""

    first_row: int
    labels: pd.Index  # The rows at which it may have begun. The last is the first alarm.
    lead_up: np.ndarray  # Those rows as they are remembered, and some before.
    newcomer: int | None  # The sensor that began it during a standing alarm.
    known: set[int]  # The sensors of the earlier events of the same standing alarm.
    beneath: int | None = None  # The first sensor of the event that the newcomer interrupted.
    pending: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    settled: Buckets = field(default_factory=lambda: Buckets(_BUCKETS))


class _Turn(NamedTuple):
    """A sensor goes wrong, or recovers, during an alarm: the block that shows it, and the pending row."""

    sensor: int
    block: int
    row: int


class EventTracker:
    """Finds events in scored rows, however those are cut into chunks.

    Args:
        about: What is known of the monitor, as in `Detection.about`. The less, the plainer the sentences.

    Attributes:
        events: The events that have ended.
        instruments: The dead, stuck and out-of-range sensors of the same rows.
    """

    def __init__(self, about: Mapping[str, Any] | None = None) -> None:
        self.events: list[Event] = []
        self.instruments = InstrumentTracker(about)
        self._monitor = MonitorFacts.of(about)
        self._open: _OpenEvent | None = None
        self._diagnoser = Diagnoser([], [], self._monitor)
        self._recent = RecentRows([])
        self._run_start = 0
        self._names_runs = False

    def feed(self, rows: ScoredRows) -> None:
        """Take the next rows."""
        if not self._recent.seen:
            self._diagnoser = Diagnoser.of(rows, self._monitor)
            self._recent = RecentRows(self._diagnoser.sensors)
            self._names_runs = isinstance(rows.scores.index, pd.MultiIndex)
        for piece in in_pieces(rows, _ROWS_AT_ONCE):
            self._feed(piece)

    def close(self) -> None:
        """End the event in progress, if there is one."""
        if (event := self.ongoing()) is not None:
            self.events.append(event)
            self._open = None

    def ongoing(self) -> Event | None:
        """The event in progress, up to its latest alarm."""
        return None if self._open is None else self._record(self._open)

    def so_far(self) -> list[Event]:
        """All events. One still in progress ends at its latest alarm."""
        ongoing = self.ongoing()
        return list(self.events) if ongoing is None else [*self.events, ongoing]

    def table(self) -> pd.DataFrame:
        """`so_far` as a table."""
        return events_table(self.so_far(), has_runs=self._names_runs)

    def _feed(self, rows: ScoredRows) -> None:
        offset = self._recent.seen
        run_starts = np.maximum.accumulate(
            np.where(rows.starts, offset + np.arange(len(rows.starts)), self._run_start)
        )
        self._recent.add(rows, self.instruments.feed(rows))
        alarms = np.flatnonzero(rows.scores["alarm"].to_numpy())
        apart = (np.diff(alarms) > EVENT_GAP + 1) | (np.diff(run_starts[alarms]) != 0)
        for group in np.split(alarms, np.flatnonzero(apart) + 1) if len(alarms) else []:
            first = offset + int(group[0])
            run_start = int(run_starts[group[0]])
            self._close_before(first, run_start)
            self._open = self._open or self._begin(first, run_start, None, set())
            self._open.pending = np.concatenate([self._open.pending, offset + group])
            while self._settle(self._open, run_start):
                pass
        self._run_start = int(run_starts[-1])
        self._close_before(self._recent.seen, self._run_start)
        self._recent.keep(_LOOK_BACK + ROWS_BEFORE + 2 * _BLOCK * (EVENT_GAP + 1))

    def _close_before(self, row: int, run_start: int) -> None:
        """End the event in progress, if an alarm at this row could not belong to it."""
        if self._open and (row - (last := self._open.pending[-1]) > EVENT_GAP + 1 or run_start > last):
            self.close()

    def _begin(self, first: int, run_start: int, newcomer: int | None, known: set[int]) -> _OpenEvent:
        earliest = max(first - _LOOK_BACK, run_start, self.events[-1].last_row + 1 if self.events else 0)
        labels = self._recent.labels(np.arange(earliest, first + 1))
        lead_up = self._recent.values(np.arange(max(earliest - ROWS_BEFORE, run_start), first + 1))
        return _OpenEvent(first, labels, lead_up, newcomer, known)

    def _settle(self, event: _OpenEvent, run_start: int) -> bool:
        """Settle all but the last one or two blocks of alarms. True if some are left to look at again."""
        blocks = len(event.pending) // _BLOCK
        if blocks < 2:
            return False
        values = self._recent.values(event.pending)
        whole = values[: blocks * _BLOCK]
        turns = [self._new_fault(event, whole), self._recovery(event, whole)]
        found = min(filter(None, turns), key=lambda turn: turn.block, default=None)
        settled = (blocks - 1) * _BLOCK if found is None else found.row - 1
        event.settled.add(values[:settled])
        event.pending = event.pending[settled:]
        if found is None:
            return False

        later = event.pending[1:]
        earlier = self._record(replace(event, pending=event.pending[:1]))
        if found.sensor == event.newcomer and event.beneath is not None:  # The older fault goes on alone.
            self.events.append(earlier)
            first = int(later[0])  # It gets no lead-up, in which the recovery would pass for a spike.
            self._open = self._begin(first, first, event.beneath, {event.beneath})
            self._open.pending = later
            return True

        event.known |= {symptom.position for symptom in earlier.named}
        if self._is_echo(found.sensor, later[:_BLOCK], event.known):
            event.known.add(found.sensor)
        if found.sensor not in event.known:  # Otherwise it was part of this fault already.
            self.events.append(earlier)
            self._open = self._begin(int(later[0]), run_start, found.sensor, event.known | {found.sensor})
            self._open.pending = later
            self._open.beneath = earlier.leader.position
        return True

    def _is_echo(self, sensor: int, rows: np.ndarray, known: set[int]) -> bool:
        block = Buckets(most=1)
        block.add(self._recent.values(rows))
        means = block.means()[0]
        sensors = len(self._diagnoser.sensors)
        readings = means[columns_of("observed", sensors).start : ROW]
        deviations = means[columns_of("deviation", sensors)]
        # A new noise has no mean to explain away.
        is_shift = 2 * abs(deviations[sensor]) > np.sqrt(block.square[0, sensor] / len(rows))
        return bool(is_shift) and self._diagnoser.is_echo(readings, deviations[sensor], sensor, known)

    def _new_fault(self, event: _OpenEvent, values: np.ndarray) -> _Turn | None:
        """Look for a further sensor that goes wrong in `values`, which are whole blocks of alarms.

        Each block is compared with all before the one that precedes it, in which the change may have begun.
        """
        sensors = len(self._diagnoser.sensors)
        sizes = np.nan_to_num(np.abs(values[:, columns_of("deviation", sensors)])).clip(max=1e100)
        sizes = sizes.reshape(-1, _BLOCK, sensors)
        shares = values[:, columns_of("share", sensors)].reshape(sizes.shape)

        def earlier(terms: np.ndarray, name: str, channel: str) -> np.ndarray:
            own = columns_of(channel, sensors)
            settled = getattr(event.settled, name)[:, own].sum(0) if event.settled.rows else 0.0
            totals = np.vstack([np.zeros(sensors), terms[:-2].sum(1)]).cumsum(0) + settled
            return ratio(totals, event.settled.rows + _BLOCK * np.arange(len(totals))[:, None])

        usual_size = np.sqrt(earlier(sizes**2, "square", "deviation"))
        usual_share = earlier(shares, "total", "share")
        needed = np.fmax(_FAR_OFF * self._diagnoser.errors, _FAR_MORE * usual_size)
        gains = np.median(shares[1:], axis=1) - usual_share
        blocks = np.arange(len(gains))
        riser = np.nan_to_num(gains).argmax(1)
        is_new = (
            (np.median(sizes[1:], axis=1) > needed)[blocks, riser]
            & (gains[blocks, riser] > self._monitor.limit)
            & (riser != np.nan_to_num(usual_share).argmax(1))
            & ~np.isin(riser, list(event.known))
        )
        if not is_new.any():
            return None
        block = int(is_new.argmax())
        is_off = sizes[block : block + 2, :, riser[block]].ravel() > needed[block, riser[block]]
        return _Turn(int(riser[block]), block, row=max(block * _BLOCK + int(is_off.argmax()), 1))

    def _recovery(self, event: _OpenEvent, values: np.ndarray) -> _Turn | None:
        """Look for a block in which the newcomer is back as expected, and the older fault is not."""
        if event.newcomer is None or event.beneath is None:
            return None
        deviations = values[:, columns_of("deviation", len(self._diagnoser.sensors))]
        sizes = np.abs(deviations).reshape(-1, _BLOCK, deviations.shape[1])
        errors = self._diagnoser.errors
        is_back = sizes[..., event.newcomer] < _FAR_OFF / _FAR_MORE * errors[event.newcomer]
        is_still_off = sizes[..., event.beneath] > _FAR_OFF * errors[event.beneath]
        is_over = (is_back.mean(1) > _MOST_OF_BLOCK) & (is_still_off.mean(1) > _MOST_OF_BLOCK)
        if not is_over[1:].any():
            return None
        block = int(is_over[1:].argmax())
        row = block * _BLOCK + int(is_back[block : block + 2].argmax())
        return _Turn(event.newcomer, block, max(row, 1))

    def _record(self, event: _OpenEvent) -> Event:
        buckets = copy.copy(event.settled)
        buckets.add(self._recent.values(event.pending))
        evidence = Evidence.of(buckets, len(self._diagnoser.sensors), event.lead_up[:-1], event.newcomer)
        leader = self._diagnoser.leader(evidence)

        candidates = event.lead_up[-len(event.labels) :]
        rows_exceeding = int(np.cumprod(candidates[::-1, EXCEEDS] > 0).sum())
        rows_changed = max(leader.rows_changed(candidates), rows_exceeding, 1)
        at_fault = whole_buckets = leader.buckets_at_fault()
        if buckets.width > 1 and _FEWEST_BUCKETS < at_fault < len(buckets.count):
            whole_buckets -= 1  # The fault ended within its last bucket, which would pass for a recovery.
        symptoms = self._diagnoser.symptoms(
            replace(evidence.first(whole_buckets), changed_for=rows_changed - 1)
        )

        last_row = int(event.pending[-1])
        start = event.labels[-1]
        end = self._recent.labels(last_row)
        since = event.labels[-rows_changed]
        run = None
        if self._names_runs:
            run = start[0]
            start = start[-1]
            end = end[-1]
            since = since[-1]
        since_row = event.first_row - rows_changed + 1
        faulty_rows = buckets.high[at_fault - 1, ROW] - since_row + 1
        faulty_seconds = (
            seconds_spanned(since, end, self._monitor.period) * faulty_rows / (last_row - since_row + 1)
        )
        deviations = np.nan_to_num(evidence.deviation.mean())
        return Event(
            number=len(self.events),
            run=run,
            start=start,
            end=end,
            since=since,
            first_row=event.first_row,
            last_row=last_row,
            seconds=seconds_spanned(start, end, self._monitor.period),
            fault_length=Length(faulty_rows, faulty_seconds),
            peak=float(buckets.high[:, SCORE].max()),
            symptoms=tuple(symptoms),
            deviations=tuple(float(deviations[symptom.position]) for symptom in symptoms[:MOST_SENSORS]),
        )
