"""Scoring data as they arrive: a sample at a time, or a table at a time."""

import math
import os
from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nbtorch import checkpoint
from nbtorch.data.columns import locate, numeric_values
from nbtorch.data.provenance import Provenance
from nbtorch.data.runs import Clock, Tables, as_frame, slices, time_index
from nbtorch.detection.observer import rows_at_once
from nbtorch.detection.scorer import LABELS, Scored, Scorer
from nbtorch.errors import CheckpointError, DataError, listed, warn
from nbtorch.parts import Part, State
from nbtorch.results.scored import ScoredRows
from nbtorch.signals.modes import mode_code, numbered, with_codes


class Sample(dict[str, Any]):
    """One row of the scores. Its fields are keys and attributes alike."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


class StreamState(Part):
    """Where a stream stands. `monitor.stream(resume=state)` goes on from there."""

    monitor_: str
    memory_: State
    time_: int | None
    run_: str | None

    @classmethod
    def of(cls, given: "StreamState | str | os.PathLike[str]") -> "StreamState":
        """A state, or the one that a file holds."""
        return given if isinstance(given, StreamState) else checkpoint.load_as(cls, given)


class Stream:
    """Scores rows in order, at a constant cost for each, exactly as `Monitor.detect` would.

    Get one from `Monitor.stream()`.
    """

    def __init__(self, scorer: Scorer, columns: list[str], clock: Clock, fingerprint: str) -> None:
        self._scorer = scorer
        self._columns = columns
        self._clock = clock
        self._fingerprint = fingerprint
        self._sensors = scorer.observer.sensors_
        self._modes: dict[str, dict[float, str]] = {}
        if scorer.signals is not None:
            self._sensors = columns[: scorer.signals.judged_]
            self._modes = scorer.signals.modes_
        self._memory = scorer.initial_state()
        self._time: int | None = None
        self._run: str | None = None
        self._latest: Scored | None = None
        self._keys: tuple[Any, ...] | None = None
        self._positions: list[int] = []
        self._is_silent = torch.ones(len(columns) - len(self._sensors), dtype=torch.bool)

    @property
    def silent_conditions(self) -> list[str]:
        """The inputs, and the running signal, of which `extend` has met no reading yet."""
        return list(compress(self._columns[len(self._sensors) :], self._is_silent.tolist()))

    @property
    def standing(self) -> list[str]:
        """The sensors that have a standing shift in the latest sample."""
        if self._latest is None or (shifted := self._latest.observation.standing) is None:
            return []
        return list(compress(self._sensors, self._latest.by_sensor(shifted[1])[-1].tolist()))

    def update(self, row: Mapping[str, Any] | pd.Series, time: Any = None) -> Sample:
        """Score the next sample. A row that raises an error leaves the stream as it was.

        Args:
            row: Values by column name. None or NaN is a missing reading.
            time: When it was taken, so that a gap restarts the lags. A Series may carry it as its name.
        """
        values = self._values(row)
        run = self._run
        if time is None and isinstance(row, pd.Series):
            label = row.name
            if isinstance(label, tuple):
                run = str(label[0])
                label = label[-1]
            time = label if isinstance(label, pd.Timestamp) else None
        moment = None if time is None else _nanoseconds(time)
        self._step_to(moment, run)
        with torch.no_grad():
            self._latest, self._memory = self._scorer.sample(torch.from_numpy(values[None]), self._memory)
        sample = Sample(self._latest.columns)
        for name in LABELS.keys() & sample.keys():
            sample[name] = LABELS[name][sample[name]]
        return sample

    @torch.no_grad()
    def explain(self) -> pd.DataFrame:
        """The latest sample by sensor, most suspect first: `contribution`, `observed` and `expected`."""
        if self._latest is None:
            raise DataError("There is nothing to explain yet. Call update first.")
        columns = {
            "contribution": self._latest.contributions(),
            "observed": self._latest.readings[:, : len(self._sensors)],
            "expected": self._latest.expected,
        }
        table = pd.DataFrame({name: rows[-1].numpy() for name, rows in columns.items()}, index=self._sensors)
        return table.sort_values("contribution", ascending=False)

    @torch.no_grad()
    def extend(self, data: Tables) -> ScoredRows:
        """Score the next rows together, which is much faster than one by one."""
        frame = as_frame(data)
        if not len(frame):
            raise DataError("The table has no rows to score.")
        rows = torch.from_numpy(numeric_values(with_codes(frame, self._modes), self._columns))
        starts = self._clock.starts_in(frame)
        provenance = Provenance.of(frame)
        self._is_silent &= rows[:, len(self._sensors) :].isnan().all(0)
        times = time_index(frame.index)
        first, last = (None, None) if times is None else (times[0].value, times[-1].value)
        named = isinstance(frame.index, pd.MultiIndex)
        starts[0] = self._step_to(first, str(frame.index[0][0]) if named else self._run, starts[0])
        self._time = last
        self._run = str(frame.index[-1][0]) if named else self._run

        columns: list[dict[str, Tensor]] = []
        contributions = rows.new_empty(len(rows), len(self._sensors))
        expected = rows.new_empty(len(rows), len(self._sensors))
        is_standing = torch.zeros_like(expected, dtype=torch.bool)
        size = rows_at_once(rows.shape[1])
        for run in slices(starts):
            if run.start > 0:
                is_same_run = not named or frame.index[run.start][0] == frame.index[run.start - 1][0]
                step = (
                    math.nan if times is None else (times[run.start] - times[run.start - 1]).total_seconds()
                )
                self._restart(is_same_run, step)
            for start in range(run.start, run.stop, size):
                piece = slice(start, min(start + size, run.stop))
                scored, self._memory = self._scorer(rows[piece], self._memory, provenance.is_held)
                columns.append(scored.columns)
                contributions[piece] = scored.contributions()
                expected[piece] = scored.expected
                if scored.signals is not None:
                    rows[piece] = scored.readings[:, : rows.shape[1]]
                if (shifted := scored.observation.standing) is not None:
                    is_standing[piece] = scored.by_sensor(shifted[1])
        self._latest = scored

        def by_sensor(values: Tensor) -> pd.DataFrame:
            return pd.DataFrame(values.numpy(), index=frame.index, columns=self._sensors, copy=False)

        observed = Provenance(warnings=provenance.warnings).attach(by_sensor(rows[:, : len(self._sensors)]))
        standing = None
        if is_standing.any():
            standing = by_sensor(
                (rows[:, : len(self._sensors)] - expected).masked_fill_(~is_standing, torch.nan)
            )
        given = slice(len(self._sensors), self._scorer.width)
        inputs = pd.DataFrame(
            numbered(rows[:, given].numpy(), self._columns[given], self._modes),
            frame.index,
            self._columns[given],
            copy=False,
        )
        return ScoredRows(
            _table(columns, frame.index),
            by_sensor(contributions),
            observed,
            by_sensor(expected),
            starts,
            standing=standing,
            inputs=inputs if inputs.shape[1] else None,
        )

    def state(self) -> StreamState:
        """A snapshot to resume from."""
        state = StreamState()
        state.monitor_ = self._fingerprint
        state.memory_ = dict(self._memory)
        state.time_ = self._time
        state.run_ = self._run
        return state

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the snapshot to a file, for `monitor.stream(resume=path)`."""
        checkpoint.save(self.state(), path)

    def restore(self, state: StreamState) -> None:
        """Go back, or on, to a snapshot of a stream of the same monitor."""
        shapes = [{key: value.shape for key, value in held.items()} for held in (state.memory_, self._memory)]
        if state.monitor_ != self._fingerprint:
            raise CheckpointError(
                "This stream state belongs to another monitor. Load that one, or start a new stream."
            )
        if shapes[0] != shapes[1]:
            raise CheckpointError(
                "This stream state was saved under another persistence rule, or other statistics. "
                "Load the monitor that it was saved with, or start a new stream."
            )
        self._memory = dict(state.memory_)
        self._time = state.time_
        self._run = state.run_

    def _step_to(self, moment: int | None, run: str | None, is_cut: bool = False) -> bool:
        """Move to the next row, and forget the past if it starts a new run."""
        step = math.nan if moment is None or self._time is None else (moment - self._time) / 1e9
        is_new = run != self._run or bool(is_cut) or bool(self._clock.breaks_at(step))
        if is_new:
            self._restart(run == self._run, step)
        self._time = moment
        self._run = run
        return is_new

    def _restart(self, is_same_run: bool, step: float) -> None:
        # Where runs have no names, a gap is all that parts two batches.
        missed = None if self._run is None else self._clock.missed(step)
        scorer = self._scorer
        self._memory = scorer.after_gap(self._memory, missed) if is_same_run else scorer.initial_state()

    def _values(self, row: Mapping[str, Any] | pd.Series) -> np.ndarray:
        if isinstance(row, pd.Series):
            keys = tuple(row.index.tolist())
            cells = row.tolist()
        elif isinstance(row, Mapping):
            keys = tuple(row)
            cells = list(row.values())
        else:
            raise DataError(
                f"update takes a mapping or a Series, not a {type(row).__name__}. Use extend for tables."
            )
        if keys != self._keys:
            self._positions = locate(self._columns, keys)
            self._keys = keys
        cells = [cells[position] for position in self._positions]
        if self._modes:
            cells = [
                mode_code(cell) if name in self._modes else cell
                for name, cell in zip(self._columns, cells, strict=True)
            ]
        try:
            return np.array(cells, dtype=np.float64)
        except (TypeError, ValueError):
            cells = [None if cell is pd.NA else cell for cell in cells]
            return numeric_values(pd.DataFrame([cells], columns=self._columns), self._columns)[0]


def warn_of_silence(conditions: list[str]) -> None:
    """Warn of any `silent_conditions`, once all rows are scored."""
    if conditions:
        warn(
            f"The operating conditions {listed(conditions)} have no readings, so stops and new "
            "conditions could not be seen."
        )


def warn_of_dead_sensors(observed: pd.DataFrame) -> None:
    """Warn of the judged columns that are empty throughout."""
    suspects = observed.loc[:, observed.iloc[0].isna()]
    if len(empty := suspects.columns[suspects.isna().all()]):
        warn(f"These sensors have no readings, and so were not monitored: {listed(empty)}.")


def _nanoseconds(time: Any) -> int:
    try:
        moment = pd.Timestamp(time)
    except (TypeError, ValueError):
        moment = pd.NaT
    if moment is pd.NaT or isinstance(time, int | float):
        raise DataError(f"{time!r} is not a time. Pass a datetime, or ISO text such as 2025-01-31T12:00.")
    return moment.value


def _table(pieces: list[dict[str, Tensor]], index: pd.Index) -> pd.DataFrame:
    columns: dict[str, Any] = {
        name: torch.cat([piece[name] for piece in pieces]).numpy() for name in pieces[0]
    }
    for name in LABELS.keys() & columns.keys():
        columns[name] = np.array(LABELS[name], dtype=object)[columns[name]]
    return pd.DataFrame(columns, index=index)
