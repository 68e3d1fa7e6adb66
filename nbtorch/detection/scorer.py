"""The whole path from rows to verdicts. Batches, live samples and the ONNX graph all take it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from nbtorch.data.columns import LARGEST_VALUE
from nbtorch.detection.joining import Highest, WeightedMean
from nbtorch.detection.observer import Observation, Observer
from nbtorch.detection.rules import Persistence
from nbtorch.detection.statistics.base import by_name
from nbtorch.parts import State, nested, substate
from nbtorch.signals.features import Signals
from nbtorch.signals.running import Running

LABELS = {
    "state": ("normal", "fault", "unknown", "stopped", "unscored"),
    "verdict": ("healthy", "fault", "unknown_normal", "stopped", "unscored", "unknown_abnormal"),
}
"""The words behind the codes of the two columns that hold text."""

_NORMAL, _FAULT, _UNKNOWN, _STOPPED, _UNSCORED, _UNKNOWN_ABNORMAL = range(6)


@dataclass(frozen=True)
class Scored:
    """The columns [T] of the scores, and the observation and limits behind them.

    Attributes:
        readings: [T, columns] the rows, after `signals` if there are any.
    """

    columns: dict[str, Any]
    observation: Observation
    limits: dict[str, float]
    readings: Tensor
    signals: Signals | None
    joining: Highest | WeightedMean | None = None

    @property
    def expected(self) -> Tensor:
        """What each sensor should have read. Shape: [T, m]."""
        expected = self.observation.explanation.expected
        return expected if self.signals is None else self.signals.expected(self.readings, expected)

    def by_sensor(self, values: Tensor) -> Tensor:
        """Turn a value for each column that the model judges into one for each sensor. Shape: [T, m]."""
        return values if self.signals is None else self.signals.summed(values)

    def contributions(self) -> Tensor:
        """Each sensor's share of the score. Shape: [T, m]."""
        readings = self.observation.readings
        joining = self.joining or Highest(list(readings))
        return self.by_sensor(joining.contributions(readings, self.limits))


class _Circumstances(NamedTuple):
    """What decides whether rows are judged at all. Each is None if the monitor does not look at it.

    Attributes:
        known: Whether the operating conditions are like those of training.
        stopped: Whether the plant is stopped.
        unseen: Whether it is in a mode, or at an age of a batch, that training never saw.
    """

    known: Any
    stopped: Any
    unseen: Any


class _Observed(NamedTuple):
    """The observation of some rows, the value of each statistic, and the next state."""

    observation: Observation
    values: dict[str, Tensor]
    circumstances: _Circumstances
    state: State


class Scorer(nn.Module):
    """Applies limits, the persistence rule and the running condition to a fitted observer.

    Args:
        observer: Gives the statistics.
        limits: One for each statistic and part, and one named `score`.
        rule: Turns rows above a limit into alarms.
        running: Says when the plant is stopped.
        columns: Names of the columns of the rows: sensors, inputs, then the running signal if it is neither.
        width: How many of them the observer takes.
        signals: Turns the rows into the observer's, where the sensor sheet asks for that.
    """

    limits: Tensor
    in_force: Tensor

    def __init__(  # noqa: PLR0913 (the parts of the chain)
        self,
        observer: Observer,
        limits: dict[str, float],
        rule: Persistence,
        running: Running | None,
        columns: list[str],
        width: int,
        signals: Signals | None = None,
    ) -> None:
        super().__init__()
        self.observer = observer
        self.rule = rule
        self.running = running
        self.width = width
        self.signals = signals
        self.running_column = None if running is None else columns.index(running.column)
        self.names = observer.names
        self.parts = [name for name in limits if name not in (*self.names, "score")]
        self.limit_values = limits
        self.register_buffer("limits", torch.tensor(list(limits.values()), dtype=torch.float64))
        self._cpu_limits = dict(zip(limits, self.limits.unbind(), strict=True))
        in_force = observer.joining.limits_in_force(limits)
        self.register_buffer("in_force", torch.tensor(list(in_force.values()), dtype=torch.float64))
        self._cpu_in_force = dict(zip(self.names, self.in_force.unbind(), strict=True))
        self._joining = observer.joining
        self._statistics = dict(zip(self.names, observer.statistics_, strict=True))
        self._sensors = observer.sensors_
        self._judges_unknown = observer.model_.extrapolates
        self.lasting = [f"{s.name}.{key}" for s in observer.statistics_ for key in s.lasting]

    def initial_state(self) -> State:
        """The memory at the start of a run."""
        state = self.observer.initial_state() | {"rule": self.rule.initial_memory(2 + len(self.parts))}
        if self.running is not None:
            state["running"] = self.running.initial_memory()
        if self.signals is not None:
            state |= nested("signals", self.signals.initial_state())
        return {key: value.to(self.limits.device) for key, value in state.items()}

    def after_gap(self, state: State, missed: float | None = None) -> State:
        """The memory after a gap of `missed` rows: no lags, but the baselines that have been followed."""
        held = {} if self.signals is None else self.signals.after_gap(substate(state, "signals"), missed)
        return self.initial_state() | {key: state[key] for key in self.lasting} | nested("signals", held)

    def forward(self, rows: Tensor, state: State, is_held: bool = False) -> tuple[Scored, State]:
        """Score the next `rows` [T, columns] of a run. `is_held` says that the reader has held values."""
        limits = dict(zip(self.limit_values, self.limits.unbind(), strict=True))
        in_force = dict(zip(self.names, self.in_force.unbind(), strict=True))
        rows, memory = self._readings(rows, state, is_held)
        observation, values, circumstances, following = self._observe(rows, state, in_force)
        values["score"] = self._score(values, circumstances)

        def persist(flags: list[Tensor]) -> Sequence[Tensor]:
            alarms, following["rule"] = self.rule(torch.stack(flags, dim=1), state["rule"])
            return alarms.unbind(1)

        full_limits = {name: limit.expand_as(values["score"]) for name, limit in limits.items()}
        columns = self._judge(values, full_limits, circumstances, persist)
        columns |= self._further_columns(observation, limits)
        scored = Scored(columns, observation, self.limit_values, rows, self.signals, self._joining)
        return scored, following | memory

    def sample(self, row: Tensor, state: State) -> tuple[Scored, State]:
        """Like `forward` for one row [1, columns] on the CPU, but in plain numbers, which is much quicker."""
        row, memory = self._readings(row, state, False)
        observation, values, circumstances, following = self._observe(row, state, self._cpu_in_force)

        def persist(flags: list[bool]) -> Sequence[bool]:
            alarms, following["rule"] = self.rule.step(flags, state["rule"])
            return alarms

        further = {name: v.item() for name, v in self._further_columns(observation, self._cpu_limits).items()}
        numbers = {name: value.item() for name, value in values.items()}
        flags_now = _Circumstances(*[None if flag is None else flag.item() for flag in circumstances])
        numbers["score"] = self._score(numbers, flags_now)
        columns = self._judge(numbers, self.limit_values, flags_now, persist) | further
        scored = Scored(columns, observation, self.limit_values, row, self.signals, self._joining)
        return scored, following | memory

    def _readings(self, rows: Tensor, state: State, is_held: bool) -> tuple[Tensor, State]:
        if self.signals is None:
            return rows, {}
        readings, memory = self.signals.readings(rows, substate(state, "signals"), is_held)
        return readings, nested("signals", memory)

    def _observe(self, rows: Tensor, state: State, in_force: dict[str, Tensor]) -> _Observed:
        # Infinity less itself is NaN, so it goes missing. A wild finite reading must come out as a fault;
        # unclamped, it would overflow and go unscored.
        rows = (rows - rows + rows).clamp(-LARGEST_VALUE, LARGEST_VALUE)
        stopped = None
        unseen = None
        following = {}
        if self.running is not None:
            stopped, following["running"] = self.running(rows[:, self.running_column], state["running"])
        if self.signals is not None:
            rows, unseen = self.signals.features(rows)
        elif self.running is not None:
            rows = rows[:, : self.width]
        if stopped is not None:
            rows = rows.masked_fill(stopped[:, None], torch.nan)
        observation, memory = self.observer.forward(rows, state, in_force)
        circumstances = _Circumstances(observation.region.get("known"), stopped, unseen)
        return _Observed(observation, by_name(observation.readings), circumstances, memory | following)

    def _score(self, values: Mapping[str, Any], circumstances: _Circumstances) -> Any:
        """The score of tensors or of plain numbers; NaN where the plant is not to be judged."""
        score = self._joining.score(values, self.limit_values)
        for unjudged in (circumstances.stopped, circumstances.unseen):
            if isinstance(unjudged, Tensor):
                score = score.masked_fill(unjudged, torch.nan)
            elif unjudged:
                score = math.nan
        return score

    def _judge(
        self,
        values: Mapping[str, Any],
        limits: Mapping[str, Any],
        circumstances: _Circumstances,
        persist: Callable[[list[Any]], Sequence[Any]],
    ) -> dict[str, Any]:
        """The verdicts, in operators alone, so that tensors and plain numbers share one logic."""
        known, stopped, unseen = circumstances
        score = values["score"]
        exceeds = score > limits["score"]
        is_scored = score == score
        # Outside the confidence region most models have no authority, so only known rows count.
        counted = exceeds if known is None or self._judges_unknown else exceeds & known
        flags = [counted, exceeds, *(values[part] > limits[part] for part in self.parts)]
        alarm, abnormal, *part_alarms = (flag & is_scored for flag in persist(flags))
        code = _choose(alarm, _FAULT, _NORMAL)
        if known is not None:
            alarm = alarm if self._judges_unknown else alarm & known
            code = _choose(known | alarm, code, _UNKNOWN)
        code = _choose(is_scored, code, _UNSCORED)
        if stopped is not None:
            code = _choose(stopped, _STOPPED, code)
        if unseen is not None:
            code = _choose(unseen, _UNKNOWN, code)

        columns = {
            "score": score,
            "limit": limits["score"],
            "exceeds": exceeds,
            "alarm": alarm,
            "state": code,
        }
        if known is not None:
            columns["verdict"] = _choose((code == _UNKNOWN) & abnormal, _UNKNOWN_ABNORMAL, code)
        for name in self.names:
            columns |= {name: values[name], f"{name}_limit": limits[name]}
        for part, part_alarm in zip(self.parts, part_alarms, strict=True):
            columns |= {part: values[part], f"{part}_limit": limits[part], f"{part}_alarm": part_alarm}
        return columns

    def _further_columns(self, observation: Observation, limits: dict[str, Tensor]) -> dict[str, Tensor]:
        columns = dict(observation.region)
        if (standing := observation.standing) is not None:
            columns["advisory"] = standing[0]
        for name, statistic in self._statistics.items():
            columns |= statistic.columns(observation.explanation, limits[name], self._sensors)
        return columns


def _choose(condition: Any, if_true: Any, if_false: Any) -> Any:
    """`torch.where` in arithmetic, which plain numbers understand too."""
    return if_false + (condition * 1) * (if_true - if_false)
