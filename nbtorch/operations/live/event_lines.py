"""A line when a live event opens, changes and closes, in place of one for every sample.

The log of these lines is also the memory of a restart: an event that it leaves open goes on under its number.
"""

import json
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nbtorch.data.columns import folded
from nbtorch.diagnosis.advisories import AdvisoryTracker
from nbtorch.diagnosis.events import EventTracker
from nbtorch.files import jsonable, output_error
from nbtorch.operations.live.journal import json_line
from nbtorch.results.advisories import ADVISORY_GAP, Advisory
from nbtorch.results.events import EVENT_GAP, Event
from nbtorch.results.findings import InstrumentFault
from nbtorch.results.scored import ScoredRows
from nbtorch.results.sensor_facts import SensorFacts
from nbtorch.results.symptoms import Shift
from nbtorch.wording.numbers import rounded
from nbtorch.wording.sentences import describe, describe_since

EVENT_LOG = "events.jsonl"

Line = dict[str, Any]

_ALARM = ("alarm", "")
_ADVISORY = "advisory"
_ROWS_AT_ONCE = 10  # Between alarms nothing is urgent, and a few samples cost no more than one.
_GROWTH = 2.0  # A deviation is told again when it has grown so many times.


class EventLines:
    """Turns live samples into lines about events, faulty instruments and standing advisories.

    Args:
        detector: The fitted monitor or plant.
        muted: The sensors that are left out.
        folder: Holds the log, if one is kept. The caller has locked it.
    """

    def __init__(self, detector: Any, muted: list[str], folder: Path | None) -> None:
        self._about = detector.about(muted)
        self._clock = detector.clock
        # A live line holds a counter's total or a mode's code, which the healthy covariance does not know.
        if any(
            self._about.get("sheet", {}).get(name, {}).get("kind") in ("counter", "mode")
            for name in self._about["inputs"]
        ):
            self._about["precision"] = None
        self._tracker = EventTracker(self._about)
        self._advisories = AdvisoryTracker(self._about)
        # Scored samples: in all, and when each stood.
        self._scored = 0
        self._stood_at = dict[str, int]()
        self._log = None if folder is None else folder / EVENT_LOG
        self._waiting: list[tuple[Mapping[str, Any], np.ndarray, np.ndarray, bool]] = []
        self._lines: list[Line] = []
        self._open: dict[tuple[str, str], Line] = {}
        self._inherited: set[tuple[str, str]] = set()
        self._named: set[tuple[str, str]] = set()
        self._told_sensors: set[str] = set()
        self._sample: Mapping[str, Any] = {}
        self._next = 0
        self._logged_row = -1
        self._quiet = 0
        self._closed = 0
        self._logged_time: int | None = None
        if self._log is not None and self._log.exists():
            self._resume(self._log)

    def add(
        self,
        sample: Mapping[str, Any],
        explained: pd.DataFrame,
        values: Mapping[str, float],
        standing: list[str],
    ) -> None:
        """Take a sample, its stream's `explain()` and `standing`, and the readings that it was scored on."""
        time = sample["time"]
        earlier = self._sample.get("time")
        is_old = time is None or self._logged_time is None or time.value <= self._logged_time
        if sample["row"] <= self._logged_row and is_old:  # Scored again after a kill, and told already.
            return
        starts = None not in (time, earlier) and bool(self._clock.breaks_at((time - earlier).total_seconds()))
        readings = {folded(name): value for name, value in values.items() if math.isfinite(value)}
        inputs = [readings.get(folded(name), math.nan) for name in self._about["inputs"]]
        table = explained.reindex(self._about["sensors"])[["contribution", "observed", "expected"]].to_numpy()
        shifts = np.where(np.isin(self._about["sensors"], standing), table[:, 1] - table[:, 2], np.nan)
        table = np.column_stack([table, shifts])
        if not math.isnan(sample["score"]):
            self._scored += 1
        self._stood_at |= dict.fromkeys(standing, self._scored)
        self._waiting.append((sample, table, np.array(inputs, dtype=float), starts))
        self._sample = sample
        self._quiet = 0 if sample["alarm"] else self._quiet + 1
        opens = sample["alarm"] and _ALARM not in self._open
        closes = _ALARM in self._open and (self._quiet == EVENT_GAP + 1 or starts)
        if opens or closes or len(self._waiting) >= _ROWS_AT_ONCE:
            self._look()

    def finish(self) -> None:
        """Deal with the samples in hand, as no more will come for now. Open events stay open."""
        self._look()
        if _ALARM in self._inherited and self._quiet and self._tracker.ongoing() is None:
            self._close(_ALARM)
        if self._scored >= _ROWS_AT_ONCE:  # A scheduled job may never run for long enough to wait for more.
            self._close_advisories(lambda name: name not in self._stood_at)

    def take(self) -> list[Line]:
        """The lines since the last call, which are on disk by then."""
        lines = self._lines
        self._lines = []
        if lines and self._log is not None:
            try:
                with self._log.open("ab") as log:
                    log.write("".join(f"{json_line(line)}\n" for line in lines).encode())
                    log.flush()
                    os.fsync(log.fileno())
            except OSError as error:
                raise output_error(self._log, error) from error
        return lines

    def _resume(self, path: Path) -> None:
        with path.open("r+b") as log:
            for text in log:
                if not text.endswith(b"\n"):  # Cut short by a kill.
                    log.truncate(log.tell() - len(text))
                    break
                try:
                    line = json.loads(text)
                    key = _ALARM if line["alarm"] else (line["kind"], line["sensors"][0])
                    key = (_ADVISORY, key[1]) if line.get("advisory") else key
                    self._next = max(self._next, line["event"] + 1)
                    self._logged_row = line["row"]
                    self._logged_time = line["time"] and pd.Timestamp(line["time"]).value
                    self._open[key] = line
                    if line["change"] == "closed":
                        del self._open[key]
                except (ValueError, LookupError, TypeError):
                    continue
        self._inherited = set(self._open)
        self._told_sensors = {name for line in self._open.values() for name in line["sensors"]}
        if told := self._open.get(_ALARM):
            self._named = {(name, "") for name in told["sensors"]} | {(told["sensors"][0], told["kind"])}

    def _look(self) -> None:
        if not self._waiting:
            return
        rows = self._rows()
        self._tracker.feed(rows)
        self._look_at_events()
        self._look_at_instruments(rows)
        self._look_at_advisories(rows)

    def _look_at_events(self) -> None:
        tracker = self._tracker
        for over in tracker.events[self._closed :]:
            self._tell_event(over, is_over=True)
        del tracker.events[:-1]
        self._closed = len(tracker.events)
        if (event := tracker.ongoing()) is not None:
            self._tell_event(event, is_over=False)
        elif _ALARM in self._open and self._quiet > EVENT_GAP:
            self._close(_ALARM)

    def _look_at_instruments(self, rows: ScoredRows) -> None:
        instruments = self._tracker.instruments
        for fault in instruments.closed:
            self._tell_fault(fault, is_over=True)
        instruments.closed.clear()
        for fault in instruments.ongoing():
            self._tell_fault(fault, is_over=False)
        latest = pd.concat([rows.observed, rows.inputs], axis=1).iloc[-1]
        for kind, name in sorted(self._inherited - {_ALARM}):
            if kind != _ADVISORY and not (name in latest and self._still_holds(kind, name, latest[name])):
                self._close((kind, name))

    def _look_at_advisories(self, rows: ScoredRows) -> None:
        self._advisories.feed(rows)
        advisories = self._advisories.take()
        for advisory in advisories:
            self._tell_advisory(advisory)
        if not self._open and not advisories:
            self._told_sensors.clear()
        self._close_advisories(lambda name: self._scored - self._stood_at.get(name, 0) > ADVISORY_GAP)

    def _rows(self) -> ScoredRows:
        samples, tables, inputs, starts = zip(*self._waiting, strict=True)
        self._waiting = []
        index = pd.Index([sample["row"] if sample["time"] is None else sample["time"] for sample in samples])
        scores = pd.DataFrame(
            {name: [own[name] for own in samples] for name in ("score", "exceeds", "alarm", "state")}, index
        )
        shares, observed, expected, standing = (
            pd.DataFrame(values, index, self._about["sensors"])
            for values in np.moveaxis(np.array(tables), 2, 0)
        )
        conditions = pd.DataFrame(np.array(inputs), index, self._about["inputs"])
        return ScoredRows(
            scores, shares, observed, expected, np.array(starts), standing=standing, inputs=conditions
        )

    def _tell_event(self, event: Event, is_over: bool) -> None:
        told = self._open.get(_ALARM)
        size = rounded(event.leader.size)
        facts = {
            "alarm": True,
            "advisory": False,
            "kind": event.leader.kind,
            "size": size,
            "sensors": event.sensors,
            "since": event.since,
            "end": event.end,
            "description": describe(event),
        }
        if told is not None and _ALARM in self._inherited:  # Its earlier rows went with the last process.
            facts |= _going_on(told, event)
        named = {(name, "") for name in event.sensors} | {(event.sensors[0], event.leader.kind)}
        if told is None:
            self._named = named
            self._tell(_ALARM, "opened", facts)
        elif not is_over and (named - self._named or abs(size) > _GROWTH * abs(told["size"] or math.inf)):
            self._named |= named
            self._tell(_ALARM, "changed", facts)
        if is_over:
            self._tell(_ALARM, "closed", facts)

    def _tell_fault(self, fault: InstrumentFault, is_over: bool) -> None:
        key = fault.kind, fault.sensor.name
        is_in_event = _ALARM in self._open and (fault.sensor.name, fault.kind) in self._named
        if key in self._inherited or (key not in self._open and is_in_event):
            return
        facts = {
            "alarm": False,
            "advisory": False,
            "kind": fault.kind,
            "size": None,
            "sensors": [fault.sensor.name],
            "since": fault.start,
            "end": fault.end,
            "description": describe(fault),
            "reading": fault.value,
        }
        if key not in self._open:
            self._tell(key, "opened", facts)
        if is_over:
            self._tell(key, "closed", facts)

    def _tell_advisory(self, advisory: Advisory) -> None:
        key = _ADVISORY, advisory.sensor
        told = self._open.get(key)
        facts = {
            "alarm": False,
            "advisory": True,
            "kind": advisory.symptom.kind,
            "size": rounded(advisory.shift),
            "sensors": [advisory.sensor],
            "since": advisory.since,
            "end": advisory.until,
            "description": describe(advisory),
            "trend": rounded(advisory.trend),
        }
        if told is None:
            if advisory.leans_on in self._told_sensors:  # Its cause has had its own lines.
                return
            self._tell(key, "opened", facts)
        elif key in self._inherited:
            facts |= _going_on(told, advisory)
        has_grown = told is not None and abs(advisory.shift) > _GROWTH * abs(told["size"])
        if not advisory.ongoing:
            self._tell(key, "closed", facts)
        elif has_grown and isinstance(advisory.symptom, Shift):
            self._tell(key, "changed", facts)

    def _close_advisories(self, is_over: Callable[[str], bool]) -> None:
        for kind, name in list(self._open):
            if kind == _ADVISORY and is_over(name):
                self._close((kind, name))

    def _still_holds(self, kind: str, name: str, reading: float) -> bool:
        if name in self._about["muted"]:
            return False
        if kind == "out_of_range":
            return bool(SensorFacts.of(name, self._about).is_far(reading))
        return math.isnan(reading) if kind == "dead" else reading == self._open[kind, name].get("reading")

    def _close(self, key: tuple[str, str]) -> None:
        """End what an earlier process opened, with its last words. When it ended is not known to the row."""
        self._tell(key, "closed", {"end": None})

    def _tell(self, key: tuple[str, str], change: str, facts: dict[str, Any]) -> None:
        if key not in self._open:
            self._open[key] = {"event": self._next}
            self._next = self._next + 1
        now = {"change": change, "time": self._sample["time"], "row": self._sample["row"]}
        line = self._open[key] = {"event": None, **now} | self._open[key] | now | jsonable(facts)
        self._lines.append(line)
        self._told_sensors.update(line["sensors"])
        if change == "closed":
            del self._open[key]
            self._inherited.discard(key)


def _going_on(told: Line, record: Event | Advisory) -> Line:
    """The start and the sentence of something that an earlier process opened."""
    return {"since": told["since"], "description": describe_since(record, told["since"])}
