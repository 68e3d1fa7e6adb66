"""Sensors that are dead, stuck or out of range. No model is needed for that, so stops are checked too."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nbtorch.data.runs import seconds_spanned
from nbtorch.numerics.streaks import streaks
from nbtorch.results.findings import INSTRUMENT_FAULTS, InstrumentFault
from nbtorch.results.monitor_facts import MonitorFacts
from nbtorch.results.scored import ScoredRows
from nbtorch.results.sensor_facts import SensorFacts
from nbtorch.signals.stuck import INSTRUMENT_FAULT, INSTRUMENT_FAULT_IN_STOPS

# A blank stretch is a fault at the same multiples of the usual as a flat one, but it needs fewer rows.
_DEAD = INSTRUMENT_FAULT._replace(fewest=10)
_FEWEST_OUT_OF_RANGE = 3  # One or two such readings are a glitch.
_AT_REST = 0.005  # A sensor within this share of its range of its resting value is at rest.
_SOONER_IN_ALARM = 2  # An alarm is evidence too, so within one a sensor is called stuck in half the rows.


class _Chunk(NamedTuple):
    """Some rows: their labels, their readings [T, columns] of sensors and then inputs, and their states."""

    labels: pd.Index
    values: np.ndarray
    states: np.ndarray
    is_stopped: np.ndarray


class InstrumentTracker:
    """Finds instrument faults in the sensors and inputs of scored rows, however those are cut into chunks.

    Attributes:
        closed: The faults that have ended, in the order in which they were seen to.
    """

    def __init__(self, about: Mapping[str, Any] | None) -> None:
        self.closed: list[InstrumentFault] = []
        self._monitor = MonitorFacts.of(about)
        self._columns: list[SensorFacts] = []
        self._open: dict[tuple[str, int], InstrumentFault] = {}
        self._latest = np.empty(0)
        self._seen = 0

    def faults(self) -> list[InstrumentFault]:
        """All faults so far, in time order. One still in progress ends at the latest row."""
        faults = self.closed + self.ongoing()
        return sorted(faults, key=lambda fault: (fault.first_row, fault.sensor.name, fault.kind))

    def ongoing(self) -> list[InstrumentFault]:
        """The faults that include the latest row."""
        return [fault for fault in self._open.values() if fault.rows >= fault.needed]

    def feed(self, rows: ScoredRows) -> np.ndarray:
        """Take the next rows. Returns [T, m] where each sensor has been flat for long enough to be stuck."""
        tables = [rows.observed] if rows.inputs is None else [rows.observed, rows.inputs]
        values = np.hstack([table.to_numpy() for table in tables])
        if not self._columns:
            self._columns = [self._monitor.sensor(name) for table in tables for name in table]
            self._latest = np.full(len(self._columns), np.nan)
        states = rows.scores["state"].to_numpy() if "state" in rows.scores else np.full(len(values), "")
        chunk = _Chunk(rows.scores.index, values, states, states == "stopped")
        judged = rows.observed.shape[1]
        flags = {
            "dead": self._blank(chunk),
            "stuck": self._flat(chunk),
            "out_of_range": self._far(chunk, judged),
        }

        is_stuck = np.zeros(values.shape, dtype=bool)
        for kind in INSTRUMENT_FAULTS:
            in_progress = {column for open_kind, column in self._open if open_kind == kind}
            for column in sorted(in_progress.union(np.flatnonzero(flags[kind].any(0)).tolist())):
                faults = self._follow(kind, column, flags[kind][:, column], chunk)
                for fault in faults if kind == "stuck" else ():
                    first = fault.first_row + fault.needed // _SOONER_IN_ALARM - 1
                    is_stuck[max(first - self._seen, 0) : fault.last_row + 1 - self._seen, column] = True
        self._latest = values[-1].copy()
        self._seen += len(values)
        return is_stuck[:, :judged]

    def _blank(self, chunk: _Chunk) -> np.ndarray:
        is_muted = np.isin([column.name for column in self._columns], self._monitor.muted)
        reads_in_stops = self._reads_in_stops()
        is_off_in_stops = ~reads_in_stops & reads_in_stops.any()
        return np.isnan(chunk.values) & ~is_muted & ~(chunk.is_stopped[:, None] & is_off_in_stops)

    def _flat(self, chunk: _Chunk) -> np.ndarray:
        values = chunk.values
        rests_in_stops = np.array([not column.moves_when_stopped for column in self._columns])
        flat = (values == np.vstack([self._latest, values[:-1]])) & ~(
            chunk.is_stopped[:, None] & rests_in_stops
        )
        for position in np.flatnonzero(flat.any(0)):
            column = self._columns[position]
            # Of a monitor that kept no baseline, a stuck sensor cannot be told from one that is switched off.
            resting = column.resting if column.flat_rows > 0 else (0, 1)
            distances = np.abs(values[:, position, None] - np.array(resting))
            is_at_rest = (distances <= _AT_REST * column.span()).any(1)
            flat[:, position] &= ~is_at_rest & (not column.is_switch and not column.is_held)
        return flat

    def _far(self, chunk: _Chunk, judged: int) -> np.ndarray:
        low, high = np.array([column.bounds() for column in self._columns]).T
        # An alarm says more of a far reading than this can, and under unknown conditions it may be right.
        is_explained = np.isin(chunk.states, ["fault", "unknown"])[:, None]
        is_explained = is_explained | (chunk.is_stopped[:, None] & ~self._reads_in_stops())
        is_sensor = np.arange(len(self._columns)) < judged
        return ((chunk.values < low) | (chunk.values > high)) & ~is_explained & is_sensor

    def _reads_in_stops(self) -> np.ndarray:
        return np.array([column.moves_when_stopped is not None for column in self._columns])

    def _follow(self, kind: str, column: int, flags: np.ndarray, chunk: _Chunk) -> list[InstrumentFault]:
        """Carry one column's streaks on. Returns those in this chunk that an alarm could make faults."""
        sensor = self._columns[column]
        carried = self._open.pop((kind, column), None)
        if carried is not None and not flags[0]:
            self._close(carried)
            carried = None
        firsts, stops = streaks(flags)
        is_long = stops - firsts >= _rows_needed(kind, sensor, is_stopped=False) // _SOONER_IN_ALARM
        matters = is_long | (firsts == 0) | (stops == len(flags))

        faults = []
        for first, stop in zip(firsts[matters].tolist(), stops[matters].tolist(), strict=True):
            if carried is not None and first == 0:
                fault = carried
            else:
                fault = InstrumentFault(
                    kind=kind,
                    sensor=sensor,
                    value=float(chunk.values[first, column]),
                    start=chunk.labels[first],
                    end=None,
                    first_row=self._seen + first,
                    last_row=self._seen + first,
                    seconds=np.nan,
                    needed=_rows_needed(kind, sensor, bool(chunk.is_stopped[first])),
                )
            end = chunk.labels[stop - 1]
            seconds = seconds_spanned(fault.start, end, self._monitor.period)
            fault = replace(fault, end=end, last_row=self._seen + stop - 1, seconds=seconds)
            if stop == len(flags):
                self._open[kind, column] = fault
            else:
                self._close(fault)
            faults.append(fault)
        return faults

    def _close(self, fault: InstrumentFault) -> None:
        if fault.rows >= fault.needed:
            self.closed.append(fault)


def _rows_needed(kind: str, sensor: SensorFacts, is_stopped: bool) -> int:
    """The length from which a streak is a fault."""
    if kind == "out_of_range":
        return _FEWEST_OUT_OF_RANGE
    if kind == "dead":
        needed = _DEAD.repeats_needed(sensor.blank_rows)
        usual_in_stops = sensor.stopped_blank_rows
    else:
        needed = INSTRUMENT_FAULT.repeats_needed(sensor.flat_rows)
        usual_in_stops = sensor.stopped_flat_rows
    if is_stopped:
        needed = max(needed, INSTRUMENT_FAULT_IN_STOPS.repeats_needed(usual_in_stops))
    return int(needed)
