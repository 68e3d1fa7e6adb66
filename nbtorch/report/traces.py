"""Every sensor through time, for the interactive report: in bounded memory, and with every extreme kept."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from nbtorch.numerics.buckets import Buckets
from nbtorch.results.events import Event
from nbtorch.results.scored import ScoredRows, cut, in_pieces
from nbtorch.results.sensor_facts import SensorFacts

STATES = ("normal", "fault", "unknown", "stopped", "unscored")

_MOST_CELLS = 220_000  # Sensors times buckets: about 8 MB of the page.
_FEWEST_BUCKETS = 100
_MOST_BUCKETS = 20_000
_CLOSE_UP_BUCKETS = 600
_MOST_CLOSE_UPS = 30
_CLOSE_UP_SENSORS = 3
_LEAST_SHARE = 0.15  # A large fault lifts its neighbours over the limit too; the map does not blame them.
_LEAST_MARGIN = 60
_MOST_POINTS = 3000  # Operating points of each kind, known and unknown.
_ROWS_AT_ONCE = 20_000


class Trace:
    """Some sensors over consecutive rows, from `first_row` on. Only `judged` states have a deviation.

    Attributes:
        labels: The label of the first row of each bucket.
        observed, expected, deviation: The sensors.
        blamed: Their deviations, in the alarmed rows that they account for.
        score: The monitor's.
        reach: Half the width of the monitor's own band, if it has one.
    """

    def __init__(self, sensors: list[SensorFacts], most: int, judged: list[str], first_row: int = 0) -> None:
        self._judged = judged
        self.sensors = sensors
        self.first_row = first_row
        self.labels = pd.Index([])
        self.observed = Buckets(most, False)
        self.expected = Buckets(most, False)
        self.blamed = Buckets(most, False)
        self.score = Buckets(most, False)
        self.deviation = Buckets(most)
        self.reach = Buckets(most)

    def add(self, rows: ScoredRows, blamed: np.ndarray) -> None:
        """Take the next rows, and where [T, first sensors] each was blamed."""
        names = [sensor.name for sensor in self.sensors]
        seen = self.observed.rows
        width = self.observed.width
        readings = rows.observed if rows.inputs is None else pd.concat([rows.observed, rows.inputs], axis=1)
        observed = readings.reindex(columns=names).to_numpy()
        expected = rows.expected.reindex(columns=names).to_numpy()
        # A model has no authority where it gives no verdict, and its errors there would swamp the rest.
        is_judged = rows.scores["state"].isin(self._judged).to_numpy()[:, None]
        deviation = np.where(is_judged, observed - expected, np.nan)
        self.observed.add(observed)
        self.score.add(rows.scores[["score"]].to_numpy())
        self.expected.add(expected)
        self.deviation.add(deviation)
        self.blamed.add(
            np.where(np.pad(blamed, [(0, 0), (0, len(names) - blamed.shape[1])]), deviation, np.nan)
        )
        lone = rows.observed.columns[0] if rows.observed.shape[1] == 1 else None
        upper = ["upper" if name == lone else f"{name}_{'upper'}" for name in names]
        lower = ["lower" if name == lone else f"{name}_{'lower'}" for name in names]
        if upper[0] in rows.scores and lower[0] in rows.scores:
            high = rows.scores.reindex(columns=upper).to_numpy(float)
            low = rows.scores.reindex(columns=lower).to_numpy(float)
            self.reach.add((high - low) / 2)
        now = self.observed.width
        new = rows.scores.index[-seen % now :: now]
        self.labels = self.labels[:: now // width].append(new) if seen else new


class OperatingPoints:
    """Every `step`-th of some rows.

    Attributes:
        table: Their operating conditions, by row position.
        margins: How many decades their density lies above the edge of the confidence region.
    """

    def __init__(self) -> None:
        self.table = pd.DataFrame()
        self.margins = np.empty(0)
        self.step = 1
        self._seen = 0

    def add(
        self, rows: np.ndarray, offset: int, conditions: dict[str, np.ndarray], margins: np.ndarray
    ) -> None:
        """Take these `rows` of a chunk that begins at row `offset`."""
        while (self._seen + len(rows)) // self.step > _MOST_POINTS:
            self.table = self.table.iloc[::2]
            self.margins = self.margins[::2]
            self.step = 2 * self.step
        chosen = rows[-self._seen % self.step :: self.step]
        self._seen = self._seen + len(rows)
        new = pd.DataFrame({name: values[chosen] for name, values in conditions.items()}, offset + chosen)
        self.table = pd.concat([self.table, new]) if len(self.table) else new
        self.margins = np.concatenate([self.margins, margins[chosen]])


class Traces:
    """What the interactive report draws beyond the scores.

    Attributes:
        whole: All sensors, then the inputs, over all rows.
        close_ups: By event number, its first sensors around it, at a finer grain.
        states: How many rows of each of those buckets were in each of the `STATES`.
        known, unknown: Samples of the operating conditions.
        beyond: For each input, the unknown rows in which it was below and above its range in training.
    """

    def __init__(self, about: Mapping[str, Any]) -> None:
        self._about = about
        sensors = [SensorFacts.of(name, about) for name in [*about["sensors"], *about.get("inputs", [])]]
        self._judged = ["normal", "fault", "unknown"] if about.get("judges_unknown") else ["normal", "fault"]
        buckets = int(np.clip(_MOST_CELLS // len(sensors), _FEWEST_BUCKETS, _MOST_BUCKETS))
        self.whole = Trace(sensors, buckets, self._judged)
        self.close_ups: dict[int, Trace] = {}
        self.beyond = {name: np.zeros(2, dtype=int) for name in about.get("inputs", [])}
        self.states = Buckets(self.whole.observed.most)
        self.known = OperatingPoints()
        self.unknown = OperatingPoints()

    def candidates(self, events: list[Event]) -> list[Event]:
        """The events that can still have a close-up: those that have one, and those of rows yet to come."""
        return [
            event
            for event in events
            if event.number in self.close_ups or event.last_row >= self.whole.observed.rows
        ]

    def feed(self, rows: ScoredRows, events: list[Event]) -> None:
        """Take the next rows, and the events so far that are worth a close-up, the worthiest first."""
        offset = self.whole.observed.rows
        for piece in in_pieces(rows, _ROWS_AT_ONCE):
            self.whole.add(piece, blamed_sensors(piece, self._about["limits"]["score"], _LEAST_SHARE))
        self.states.add(np.column_stack([rows.scores["state"] == state for state in STATES]).astype(float))
        self._sample_conditions(rows, offset)
        wanted = {event.number: event for event in events[:_MOST_CLOSE_UPS]}
        self.close_ups = {number: own for number, own in self.close_ups.items() if number in wanted}
        for number, event in wanted.items():
            margin = max(event.rows, _LEAST_MARGIN)
            first = max(event.first_row - margin - offset, 0)
            stop = event.last_row + 1 + margin - offset
            if stop <= 0:
                continue
            trace = self.close_ups.get(number)
            if trace is None or trace.first_row + trace.observed.rows != offset:
                sensors = [SensorFacts.of(name, self._about) for name in event.sensors[:_CLOSE_UP_SENSORS]]
                trace = self.close_ups[number] = Trace(
                    sensors, _CLOSE_UP_BUCKETS, self._judged, offset + first
                )
            else:
                first = 0
            around = cut(rows, slice(first, stop))
            trace.add(around, np.zeros((len(around.starts), 1), dtype=bool))

    def _sample_conditions(self, rows: ScoredRows, offset: int) -> None:
        states = rows.scores["state"].to_numpy()
        if rows.inputs is not None:
            unknown = rows.inputs[states == "unknown"]
            for name, counts in self.beyond.items():
                facts = SensorFacts.of(name, self._about)
                counts += [(unknown[name] < facts.low).sum(), (unknown[name] > facts.high).sum()]
        if not (region := self._about.get("region")):
            return
        tables = [rows.observed] if rows.inputs is None else [rows.observed, rows.inputs]
        columns = {name: table[name].to_numpy() for table in tables for name in table}
        conditions = {name: columns[name] for name in region["conditions"] if name in columns}
        margins = (rows.scores["log_density"] - rows.scores["log_density_limit"]).to_numpy() / np.log(10)
        self.known.add(np.flatnonzero(np.isin(states, ["normal", "fault"])), offset, conditions, margins)
        self.unknown.add(np.flatnonzero(states == "unknown"), offset, conditions, margins)


def blamed_sensors(rows: ScoredRows, limit: float, least_share: float = 0.0) -> np.ndarray:
    """Flag [T, m], in alarmed rows, the sensor that leads and any that exceeds the limit alone.

    Those with less than `least_share` of the leader's contribution are left out.
    """
    alarm = rows.scores["alarm"].to_numpy()
    blamed = np.zeros(rows.contributions.shape, dtype=bool)
    shares = np.nan_to_num(rows.contributions.to_numpy()[alarm])
    most = shares.max(1, keepdims=True)
    blamed[alarm] = (shares > np.maximum(limit, least_share * most)) | (shares == most)
    return blamed
