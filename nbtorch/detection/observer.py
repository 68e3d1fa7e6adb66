"""The learned half of a monitor: from rows to statistics, before any limit."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from nbtorch.data.columns import LARGEST_VALUE
from nbtorch.data.healthy import Healthy
from nbtorch.detection.abnormal import abnormal_periods, rare_and_long
from nbtorch.detection.joining import Highest, WeightedMean, joining_of
from nbtorch.detection.region import ConfidenceRegion
from nbtorch.detection.statistics.base import FitContext, Reading, Statistic, end_to_end
from nbtorch.errors import ConfigError, DataError
from nbtorch.models.base import Explanation, NormalModel
from nbtorch.parts import Module, State, nested, substate
from nbtorch.training.training import Training

_CELLS_AT_ONCE = 200_000
_EFFECT_SLACK = 1.5  # A neighbour's shift is measured with noise, so it may seem a little more than is due.


def rows_at_once(columns: int) -> int:
    """How many rows to score in one call, so that a model's intermediate tensors stay in the cache."""
    return max(_CELLS_AT_ONCE // columns, 256)


def _median_error(runs: list[Explanation]) -> Tensor:
    return torch.cat([run.observed - run.expected for run in runs]).nanmedian(0).values.nan_to_num()


@dataclass(frozen=True)
class Observation:
    """An explanation, each statistic's reading of it, and the confidence region's columns [T], if any."""

    explanation: Explanation
    readings: dict[str, Reading]
    region: dict[str, Tensor]

    @property
    def standing(self) -> tuple[Tensor, Tensor] | None:
        """See `Reading`. None if no statistic follows baselines."""
        for reading in self.readings.values():
            if reading.standing is not None:
                return reading.standing
        return None


class Observer(Module):
    """A model of normal, an optional confidence region, and the statistics that read their residuals."""

    model_: NormalModel
    region_: ConfidenceRegion | None
    statistics_: Any
    sensors_: list[str]
    deviation_: Tensor  # [m] the healthy size of `observed - expected`.
    left_out_: Sequence[list[Any]] = ()  # The abnormal periods of the record that nothing was fitted on.
    inputs_: Sequence[str] = ()
    usual_: Mapping[str, float] | None = None  # The healthy median of each statistic.

    def __init__(
        self,
        model: NormalModel,
        statistics: Sequence[Statistic],
        region: ConfidenceRegion | None = None,
        deadband: Mapping[int, float] | None = None,
    ) -> None:
        super().__init__()
        names = [statistic.name for statistic in statistics]
        if not names or len(set(names)) < len(names):
            raise ConfigError(f"statistics must name at least one, and none twice, but they are {names}.")
        self.model = model
        self.statistics = statistics
        self.region = region
        self.deadband = deadband

    @property
    def names(self) -> list[str]:
        """The names of the statistics."""
        return [statistic.name for statistic in self.statistics]

    @property
    def accepting(self) -> list[Statistic]:
        """The fitted statistics that can take a period as healthy after all."""
        return [statistic for statistic in self.statistics_ if statistic.can_accept]

    @property
    def follows_baselines(self) -> bool:
        """Whether a statistic remembers something across gaps, and so learns from the order of time."""
        return any(statistic.lasting for statistic in self.statistics_)

    @property
    def joining(self) -> Highest | WeightedMean:
        """How the statistics become one score."""
        return joining_of(self.statistics, self.usual_)

    def note_usual(self, reference: Mapping[str, Tensor]) -> None:
        """Learn where each statistic usually lies, from its values on healthy rows."""
        self.usual_ = {name: float(reference[name].nanmedian()) for name in self.names}

    def fit(self, healthy: Healthy, training: Training) -> Self:
        """Fit the model, then the region and the statistics on its explanations of the same rows."""
        self.fit_statistics(self.fit_model(healthy, training), training)
        return self

    def fit_model(
        self, healthy: Healthy, training: Training, trained: NormalModel | None = None
    ) -> list[Explanation]:
        """Fit the model unless it is `trained`, and explain the runs: out of fold, if it cross-validates."""
        self.sensors_ = healthy.sensors
        self.inputs_ = healthy.inputs
        with training.seeded():  # A constructor may draw starting weights.
            self.model_ = self.model.clone() if trained is None else trained
            explained = self._learn(healthy, training) if trained is None else self._explain_runs(healthy)
            if trained is None and self.model_.fits_robustly:
                self.left_out_ = rare_and_long(abnormal_periods(explained, healthy.sensors), len(healthy))
                if self.left_out_:
                    rest = healthy.without((first, last) for first, last, _ in self.left_out_)
                    explained = self._learn(rest, training)
        if sum(int(e.residual.flatten(1).isfinite().any(1).sum()) for e in explained) < 3:
            raise DataError(
                "Almost no row is complete enough to learn from. Train on a longer record, or leave out the "
                "sensors that are mostly missing; `nbtorch inspect` lists them."
            )
        return explained

    def fit_statistics(self, explained: list[Explanation], training: Training) -> list[Explanation]:
        """Fit the region and the statistics, and return the explanations as the statistics saw them."""
        self.deviation_ = torch.cat([e.observed - e.expected for e in explained]).square().nanmean(0).sqrt()
        self.region_ = None if self.region is None else self.region.clone().fit(explained, training)
        if self.region_ is not None:
            with torch.no_grad():
                explained = [self.region_(explanation)[0] for explanation in explained]
        self.statistics_ = nn.ModuleList(self.fitted_statistics(explained, training))
        self.eval()
        return explained

    @torch.no_grad()
    def fitted_statistics(self, explained: list[Explanation], training: Training) -> list[Statistic]:
        """Copies of the statistics, fitted on these explanations."""
        statistics = [statistic.clone() for statistic in self.statistics]
        context = FitContext(self.sensors_, list(self.inputs_), training)
        with training.seeded():
            for statistic in statistics:
                statistic.fit_in_context(explained, context)
                if self.deadband and statistic.has_deadband:
                    statistic.set_deadband(self._deadbands())
        return statistics

    @torch.no_grad()
    def accept(self, healthy: Healthy, positions: list[int], limits: Mapping[str, float]) -> None:
        """Let the statistics take some runs as healthy, for the sensors at these positions.

        `limits` gives the value at which each statistic raises an alarm.
        """
        explained = []
        for run in healthy.runs:
            rows = run.where(run.isfinite(), torch.nan).clamp(-LARGEST_VALUE, LARGEST_VALUE)
            observation, _ = self(rows, self.initial_state())
            explained.append(observation.explanation)
        shifts = _median_error(explained)
        chosen = torch.isin(torch.arange(len(shifts)), torch.tensor(positions))
        causes = self._with_shared_shifts(shifts, explained).masked_fill(~chosen, 0.0)
        effect = self.model_.effect_on_expected(causes)
        dragged = shifts.abs() < _EFFECT_SLACK * effect
        for statistic in self.accepting:
            statistic.accept(explained, chosen, dragged, limits[statistic.name])

    def initial_state(self) -> State:
        """The memory at the start of a run."""
        state = nested("model", self.model_.initial_state())
        for statistic in self.statistics_:
            state |= nested(statistic.name, statistic.initial_state())
        return state

    def forward(
        self, rows: Tensor, state: State, limits: Mapping[str, Tensor] | None = None
    ) -> tuple[Observation, State]:
        explanation, memory = self._explain(rows, substate(state, "model"))
        following = nested("model", memory)
        region: dict[str, Tensor] = {}
        if self.region_ is not None:
            explanation, region = self.region_(explanation)
        readings = {}
        for statistic in self.statistics_:
            name = statistic.name
            memory = substate(state, name)
            if limits is None:
                readings[name], memory = statistic.forward(explanation, memory)
            else:
                readings[name], memory = statistic.read(explanation, memory, limits[name])
            following |= nested(name, memory)
        return Observation(explanation, readings, region), following

    @torch.no_grad()
    def values(self, healthy: Healthy) -> dict[str, Tensor]:
        """Every statistic and each of its parts, by name, over all the runs end to end."""
        return end_to_end(readings for run in healthy.runs for readings in self._read(run))

    def _with_shared_shifts(self, shifts: Tensor, explained: list[Explanation]) -> Tensor:
        """Twins hide each other's shift from the model, so theirs is the largest that any member sees.

        Their effects on a neighbour add up, so each counts with the shift of all.
        """
        twins = self.model_.summary().get("twins", {})
        sharing = shifts.new_tensor([1 + len(twins.get(sensor, ())) for sensor in self.sensors_])
        seen = torch.stack([_median_error(statistic.explained(explained)) for statistic in self.statistics_])
        return torch.where(sharing > 1, sharing * seen.abs().amax(0), shifts)

    def _learn(self, healthy: Healthy, training: Training) -> list[Explanation]:
        out_of_fold = self.model_.learn(healthy, training)
        self.model_.eval()
        if out_of_fold is None:
            return self._explain_runs(healthy)
        return _with_inputs(out_of_fold, healthy) if self._passes_inputs else out_of_fold

    @property
    def _passes_inputs(self) -> bool:
        """Whether a member with a model of its own may need the inputs."""
        return len(self.inputs_) > 0 and any(
            statistic.weight_in_score is not None for statistic in self.statistics
        )

    @torch.no_grad()
    def _explain_runs(self, healthy: Healthy) -> list[Explanation]:
        self.model_.eval()
        return [self._explain(run, self.model_.initial_state())[0] for run in healthy.runs]

    def _deadbands(self) -> Tensor:
        """Each sensor's own deadband, or the effect on it of the others', if that is more. Shape: [m]."""
        given = self.deadband or {}
        sizes = torch.tensor([given.get(at, 0.0) for at in range(len(self.sensors_))], dtype=torch.float64)
        return sizes.maximum(self.model_.effect_on_expected(sizes))

    def _read(self, run: Tensor) -> Iterator[dict[str, Reading]]:
        state = self.initial_state()
        for rows in run.split(rows_at_once(run.shape[1])):
            observation, state = self(rows, state)
            yield observation.readings

    def _explain(self, rows: Tensor, state: State) -> tuple[Explanation, State]:
        explanation, state = self.model_.explain(rows, state)
        if self.region is not None and explanation.conditions is None:
            explanation = replace(explanation, conditions=rows[:, len(self.sensors_) :])
        if self._passes_inputs:
            explanation = replace(explanation, inputs=rows[:, len(self.sensors_) :])
        return explanation, state


def _with_inputs(out_of_fold: list[Explanation], healthy: Healthy) -> list[Explanation]:
    """The explanations of a record, or of stretches of it, with the inputs of their rows."""
    inputs = torch.cat([run[:, len(healthy.sensors) :] for run in healthy.runs])
    found = []
    stop = 0
    for explanation in out_of_fold:
        start = stop if explanation.first_row is None else explanation.first_row
        stop = start + len(explanation.observed)
        found.append(replace(explanation, inputs=inputs[start:stop]))
    return found
