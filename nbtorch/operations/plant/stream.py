"""Scoring a whole plant as its data arrive."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from nbtorch import checkpoint
from nbtorch.data.runs import Clock, Tables, as_frame
from nbtorch.errors import CheckpointError
from nbtorch.monitoring.stream import Sample, Stream, StreamState
from nbtorch.operations.plant.components import Diagnosis
from nbtorch.parts import nested, substate
from nbtorch.results.scored import ScoredRows


@dataclass(frozen=True)
class PlantRows(ScoredRows):
    """Scored rows of a plant. Contributions are in units of their relation's limit.

    Attributes:
        relations: Each relation's own rows, by name.
        findings: [T, R] each relation's state and origin, as a position in `FINDINGS`.
    """

    relations: Mapping[str, ScoredRows]
    findings: np.ndarray


class PlantStream:
    """A `Stream` for each relation, behind the same methods. Get one from `Plant.stream()`."""

    def __init__(
        self, streams: dict[str, Stream], diagnosis: Diagnosis, clock: Clock, fingerprint: str
    ) -> None:
        self._streams = streams
        self._diagnosis = diagnosis
        self._fingerprint = fingerprint
        self._clock = clock
        self._memory = diagnosis.initial_memory()
        self._limits = [1.0] * len(streams)

    @property
    def silent_conditions(self) -> list[str]:
        """The silent conditions of all relations together."""
        return list(dict.fromkeys(name for own in self._streams.values() for name in own.silent_conditions))

    @property
    def standing(self) -> list[str]:
        """The sensors that have a standing shift in the latest sample, by any relation."""
        return list(dict.fromkeys(name for own in self._streams.values() for name in own.standing))

    def update(self, row: Mapping[str, Any] | pd.Series, time: Any = None) -> Sample:
        """Score the next sample. A row that raises an error leaves the stream as it was."""
        first = next(iter(self._streams.values()))
        before = first.state()
        with self._all_or_none():
            samples = [stream.update(row, time) for stream in self._streams.values()]
        self._limits = [sample["limit"] for sample in samples]
        now = first.state()
        step = np.nan if now.time_ is None or before.time_ is None else (now.time_ - before.time_) / 1e9
        starts = np.array([now.run_ != before.run_ or self._clock.breaks_at(step)])
        findings, self._memory = self._diagnosis.findings(samples, starts, self._memory)
        columns = self._diagnosis.columns(samples, findings)
        return Sample({name: column.item() for name, column in columns.items()})

    def explain(self) -> pd.DataFrame:
        """The latest sample by sensor, most suspect first, with the `relation` that judged it."""
        tables = []
        for (name, stream), limit in zip(self._streams.items(), self._limits, strict=True):
            table = stream.explain()
            tables.append(table.assign(contribution=table["contribution"] / limit, relation=name))
        ranked = pd.concat(tables).sort_values("contribution", ascending=False)
        return ranked[~ranked.index.duplicated()]

    def extend(self, data: Tables) -> PlantRows:
        """Score the next rows together, which is much faster than one by one."""
        frame = as_frame(data)
        with self._all_or_none():
            relations = {name: stream.extend(frame) for name, stream in self._streams.items()}
        each = list(relations.values())
        scores = [rows.scores for rows in each]
        self._limits = [own["limit"].iloc[-1] for own in scores]
        findings, self._memory = self._diagnosis.findings(scores, each[0].starts, self._memory)
        contributions: dict[str, np.ndarray] = {}
        for rows, limit in zip(each, self._limits, strict=True):
            for sensor, share in rows.contributions.items():
                contributions[sensor] = np.fmax(share.to_numpy() / limit, contributions.get(sensor, np.nan))
        return PlantRows(
            pd.DataFrame(self._diagnosis.columns(scores, findings), index=frame.index),
            pd.DataFrame(contributions, index=frame.index),
            _by_sensor([rows.observed for rows in each]),
            _by_sensor([rows.expected for rows in each]),
            each[0].starts,
            relations,
            findings,
        )

    def state(self) -> StreamState:
        """A snapshot to resume from."""
        states = [stream.state() for stream in self._streams.values()]
        state = states[0]  # Every relation has seen the same times.
        state.monitor_ = self._fingerprint
        state.memory_ = {k: v for n, own in enumerate(states) for k, v in nested(str(n), own.memory_).items()}
        state.memory_["diagnosis"] = torch.from_numpy(self._memory)
        return state

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the snapshot to a file, for `plant.stream(resume=path)`."""
        checkpoint.save(self.state(), path)

    def restore(self, state: StreamState) -> None:
        """Go back, or on, to a snapshot of a stream of the same plant."""
        if state.monitor_ != self._fingerprint:
            raise CheckpointError(
                "This stream state belongs to another plant. Load that one, or start a new stream."
            )
        with self._all_or_none():
            for number, stream in enumerate(self._streams.values()):
                own = stream.state()
                own.memory_ = substate(state.memory_, str(number))
                own.time_ = state.time_
                own.run_ = state.run_
                stream.restore(own)
        self._memory = state.memory_["diagnosis"].numpy()

    @contextmanager
    def _all_or_none(self) -> Iterator[None]:
        before = [(stream, stream.state()) for stream in self._streams.values()]
        try:
            yield
        except BaseException:
            for stream, state in before:
                stream.restore(state)
            raise


def _by_sensor(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Side by side. Of a sensor that several relations judge, the first's column."""
    columns: dict[str, np.ndarray] = {}
    for table in tables:
        columns |= {sensor: column.to_numpy() for sensor, column in table.items() if sensor not in columns}
    return pd.DataFrame(columns, index=tables[0].index)
