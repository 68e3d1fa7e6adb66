"""A statistic with a weight in a monitor's score, and with a model of normal of its own if it needs one."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from nbtorch.data.healthy import Healthy
from nbtorch.detection.statistics.base import FitContext, Reading, Sensitivity, Statistic
from nbtorch.errors import ConfigError, check_positive
from nbtorch.models.base import Approximator, Explanation, NormalModel
from nbtorch.models.pretrained import as_model_of_normal
from nbtorch.parts import State, nested, resolve, substate

Choice = str | Mapping[str, Any]

_MODEL = "model"  # The prefix of the model's memory, beside the statistic's.
_TAKEN = {"", "score", "limit", "exceeds", "alarm", "state", "verdict", "advisory"}
_TAKEN |= {"known", "inputs_known", "familiarity", "log_density"}  # The columns of a confidence region.


class Member(Statistic):
    """One of several views of the process. With any member, a monitor's score is their weighted mean.

    Each statistic is first divided by its own limit, which puts them all on one scale. A statistic that is
    listed beside the members has the weight 1.

    Args:
        statistic: What is charted.
        model: The model of normal whose residuals it reads. None is the monitor's own. Any other is fitted
            with the statistic, and so once more for each fold of the limit.
        weight: Its weight in the mean.
        column: The name of its column in the scores. None makes one from the two kinds.

    Example:
        >>> import nbtorch
        >>> from nbtorch.datasets.simulators import condenser
        >>> members = ["tracking", nbtorch.Member("q", model="pca", weight=0.5)]
        >>> monitor = nbtorch.Monitor(statistics=members).fit(condenser(days=2))
        >>> list(monitor.limits_)
        ['tracking', 'pca_q', 'score']
    """

    kind = "member"

    statistic_: Statistic
    model_: NormalModel | None

    def __init__(
        self,
        statistic: Statistic | Choice,
        model: NormalModel | Approximator | Choice | None = None,
        weight: float = 1.0,
        column: str | None = None,
    ) -> None:
        super().__init__()
        check_positive("A member's weight", weight)
        if column is not None and not _is_free(column):
            raise ConfigError(f"A member's column needs a name that the scores do not use, not {column!r}.")
        self.statistic = statistic
        self.model = model
        self.weight = weight
        self.weight_in_score = weight
        self.column = column
        unfitted = self._new_statistic()
        own_model = self._new_model()
        prefix = "" if own_model is None else f"{own_model.kind or type(own_model).__name__.lower()}_"
        self._name = column or prefix + unfitted.name
        self._can_accept = unfitted.can_accept
        self._has_deadband = unfitted.has_deadband

    @property
    def name(self) -> str:
        return self._name

    @property
    def lasting(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.statistic_.lasting

    @property
    def can_accept(self) -> bool:
        return self._can_accept

    @property
    def has_deadband(self) -> bool:
        return self._has_deadband

    def fit_in_context(self, healthy: list[Explanation], context: FitContext) -> None:
        self.statistic_ = self._new_statistic()
        self.model_ = self._new_model()
        if self.model_ is not None:
            record = Healthy([_rows(run) for run in healthy], context.sensors, context.inputs)
            with torch.enable_grad():
                out_of_fold = self.model_.learn(record, context.training.named(f"member-{self.name}"))
            self.model_.eval()
            healthy = out_of_fold or self.explained(healthy)
        self.statistic_.fit_in_context(healthy, context)

    def initial_state(self) -> State:
        memory = {} if self.model_ is None else self.model_.initial_state()
        return self.statistic_.initial_state() | nested(_MODEL, memory)

    def forward(self, explanation: Explanation, state: State) -> tuple[Reading, State]:
        explanation, memory = self._explain(explanation, state)
        reading, following = self.statistic_.forward(explanation, state)
        return reading, following | memory

    def read(self, explanation: Explanation, state: State, limit: Tensor) -> tuple[Reading, State]:
        explanation, memory = self._explain(explanation, state)
        reading, following = self.statistic_.read(explanation, state, limit)
        return reading, following | memory

    def parametric_limit(self, rate: float) -> float:
        return self.statistic_.parametric_limit(rate)

    def comparisons(self) -> float:
        return self.statistic_.comparisons()

    def averaged_rows(self) -> float:
        return self.statistic_.averaged_rows()

    def accept(self, healthy: list[Explanation], sensors: Tensor, dragged: Tensor, limit: float) -> None:
        if self.model_ is not None:  # What the monitor's model drags along is nothing to this one.
            healthy = self.explained(healthy)
            dragged = torch.zeros_like(dragged)
        self.statistic_.accept(healthy, sensors, dragged, limit)

    def explained(self, runs: list[Explanation]) -> list[Explanation]:
        if (model := self.model_) is None:
            return runs
        return [model.explain(_rows(run), model.initial_state())[0] for run in runs]

    def accepted_levels(self) -> Tensor | None:
        return self.statistic_.accepted_levels() if self.model_ is None else None

    def set_deadband(self, sizes: Tensor) -> None:
        self.statistic_.set_deadband(sizes)

    def sensitivity(self, limit: float) -> Sensitivity | None:
        return self.statistic_.sensitivity(limit)

    def shared_bias(self, sensors: Tensor, limit: float, model: NormalModel) -> float:
        return self.statistic_.shared_bias(sensors, limit, model if self.model_ is None else self.model_)

    def summary(self) -> dict[str, Any]:
        return self.statistic_.summary()

    def _new_statistic(self) -> Statistic:
        return resolve(Statistic, self.statistic, "A member's statistic")

    def _new_model(self) -> NormalModel | None:
        if self.model is None:
            return None
        return resolve(NormalModel, as_model_of_normal(self.model), "A member's model")

    def _explain(self, explanation: Explanation, state: State) -> tuple[Explanation, State]:
        """The rows as this member's model explains them, and that model's next memory."""
        if self.model is None:
            return explanation, {}
        model = self.model_
        assert model is not None
        explanation, memory = model.explain(_rows(explanation), substate(state, _MODEL))
        return explanation, nested(_MODEL, memory)


def _is_free(column: object) -> bool:
    """Whether it is a name that no other column of the scores can have."""
    return isinstance(column, str) and column not in _TAKEN and not column.endswith(("_limit", "_alarm"))


def _rows(explanation: Explanation) -> Tensor:
    """The sensors and the inputs that were explained. Shape: [T, n]."""
    if explanation.inputs is None:
        return explanation.observed
    return torch.cat([explanation.observed, explanation.inputs], dim=1)
