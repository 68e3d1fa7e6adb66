"""The whole path from rows to verdicts. Batches, live samples and the ONNX graph all take it."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from nbtorch.data.columns import LARGEST_VALUE
from nbtorch.detection.limits import overall_score
from nbtorch.detection.observer import Observation, Observer
from nbtorch.detection.rules import Persistence
from nbtorch.detection.running import Running
from nbtorch.parts import State

LABELS = {
    "state": ("normal", "fault", "unknown", "stopped", "unscored"),
    "verdict": ("healthy", "fault", "unknown_normal", "stopped", "unscored", "unknown_abnormal"),
}
"""The words behind the codes of the two columns that hold text."""

_UNKNOWN, _STOPPED, _UNSCORED, _UNKNOWN_ABNORMAL = 2, 3, 4, 5


@dataclass(frozen=True)
class Scored:
    """The columns [T] of the scores, and the observation behind them."""

    columns: dict[str, Tensor]
    observation: Observation

    def contributions(self) -> Tensor:
        """[T, m] each sensor's share of the score, by the statistic that is furthest over its limit."""
        readings = self.observation.readings
        if len(readings) == 1:
            shares = next(iter(readings.values())).contributions()
        else:
            limits = {name: self.columns[f"{name}_limit"] for name in readings}
            leader = torch.stack([r.value / limits[name] for name, r in readings.items()]).argmax(0)
            each = torch.stack([r.contributions() / limits[name][:, None] for name, r in readings.items()])
            shares = each.take_along_dim(leader[None, :, None], dim=0)[0]
        return shares.masked_fill(self.columns["score"].isnan()[:, None], torch.nan)


class Scorer(nn.Module):
    """Applies limits, the persistence rule and the running condition to a fitted observer.

    Args:
        observer: Gives the statistics.
        limits: One for each statistic and part, and one named `score`.
        rule: Turns rows above a limit into alarms.
        running: Says when the plant is stopped.
        columns: Names of the columns of the rows: sensors, inputs, then the running signal if it is neither.
        width: How many of them the observer takes.
    """

    limits: Tensor

    def __init__(
        self,
        observer: Observer,
        limits: dict[str, float],
        rule: Persistence,
        running: Running | None,
        columns: list[str],
        width: int,
    ) -> None:
        super().__init__()
        self.observer, self.rule, self.running, self.width = observer, rule, running, width
        self.running_column = None if running is None else columns.index(running.column)
        self.names = [statistic.name for statistic in observer.statistics_]
        self.parts = [name for name in limits if name not in (*self.names, "score")]
        self.limit_names = list(limits)
        self.register_buffer("limits", torch.tensor(list(limits.values()), dtype=torch.float64))

    def initial_state(self) -> State:
        """The memory at the start of a run."""
        state = self.observer.initial_state() | {"rule": self.rule.initial_memory(2 + len(self.parts))}
        if self.running is not None:
            state["running"] = self.running.initial_memory()
        return {key: value.to(self.limits.device) for key, value in state.items()}

    def forward(self, rows: Tensor, state: State) -> tuple[Scored, State]:
        # A wild reading must come out as a fault; unclamped, it would overflow and go unscored.
        rows = torch.where(rows.isfinite(), rows.clamp(-LARGEST_VALUE, LARGEST_VALUE), torch.nan)
        stopped, following = None, {}
        if self.running is not None:
            stopped, following["running"] = self.running(rows[:, self.running_column], state["running"])
            rows = rows[:, : self.width].masked_fill(stopped[:, None], torch.nan)
        limits = dict(zip(self.limit_names, self.limits.unbind(), strict=True))
        in_force = (
            limits if len(self.names) == 1 else {name: limits[name] * limits["score"] for name in self.names}
        )
        observation, memory = self.observer(rows, state, in_force)

        values: dict[str, Tensor] = {}
        for name, reading in observation.readings.items():
            values |= {name: reading.value, **reading.parts}
        score = overall_score(values, limits, self.names)
        if stopped is not None:
            score = score.masked_fill(stopped, torch.nan)
        exceeds, unscored = score > limits["score"], score.isnan()

        # Outside the confidence region the model has no authority, so only known rows count towards a fault.
        known = observation.region.get("known")
        counted = exceeds if known is None else exceeds & known
        flags = torch.stack([counted, exceeds, *(values[part] > limits[part] for part in self.parts)], dim=1)
        persistent, following["rule"] = self.rule(flags, state["rule"])
        alarm, abnormal, *part_alarms = (persistent & ~unscored[:, None]).unbind(1)
        codes = alarm.long()
        if known is not None:
            alarm, codes = alarm & known, codes.masked_fill(~known, _UNKNOWN)
        codes = codes.masked_fill(unscored, _UNSCORED)
        if stopped is not None:
            codes = codes.masked_fill(stopped, _STOPPED)

        columns = {
            "score": score,
            "limit": limits["score"].expand_as(score),
            "exceeds": exceeds,
            "alarm": alarm,
            "state": codes,
        }
        if known is not None:
            columns["verdict"] = codes.masked_fill((codes == _UNKNOWN) & abnormal, _UNKNOWN_ABNORMAL)
        for name in self.names:
            columns |= {name: values[name], f"{name}_limit": limits[name].expand_as(score)}
        for part, part_alarm in zip(self.parts, part_alarms, strict=True):
            limit = limits[part].expand_as(score)
            columns |= {part: values[part], f"{part}_limit": limit, f"{part}_alarm": part_alarm}
        columns |= observation.region
        for statistic in self.observer.statistics_:
            columns |= statistic.columns(
                observation.explanation, limits[statistic.name], self.observer.sensors_
            )
        return Scored(columns, observation), memory | following
