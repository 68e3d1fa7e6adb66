"""The two views of version 1.0: dense ridge regressions on the features f(t) of `history.py`.

    residual [2 m] = (f(t) W + b) * damping

The damping mutes a residual for as long as it leans on a missing reading, on a past not yet seen, or on
operating conditions far from those of training.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from nbtorch.compat.dense_two_views.familiarity import Familiarity
from nbtorch.compat.dense_two_views.history import History
from nbtorch.data.scaling import Scaler
from nbtorch.models.base import Explanation
from nbtorch.models.two_views.model import TwoViews
from nbtorch.parts import State


class DenseTwoViews(TwoViews):
    """A `TwoViews` that release 1.0 fitted. It only scores; an unfitted copy of it is today's model."""

    scaler_: Scaler
    history_: History
    weights_: Tensor
    intercept_: Tensor
    cold_damping_: Tensor
    doubt_weights_: Tensor
    usual_doubt_: Tensor
    units_: Tensor
    suspicion_weights_: Tensor
    familiarity_: Familiarity | None

    @property
    def extrapolates(self) -> bool:
        return False

    def clone(self, **changes: Any) -> Any:
        return TwoViews(**self.settings() | changes)

    def for_refit(self) -> TwoViews:
        return self.clone(robust=False)  # Release 1.0 learned from every row that it was given.

    def refit_changes(self) -> list[str]:
        return [
            "This monitor's model is from nbtorch 1.0, whose dense regressions can no longer be fitted. The "
            "refit predicts each sensor from a few chosen others instead, so scores and limits differ "
            "somewhat, and a row in unknown conditions can now be a fault. Its statistics, limit rule and "
            "persistence are kept."
        ]

    def effect_on_expected(self, shifts: Tensor) -> Tensor:
        return torch.zeros_like(shifts)

    def initial_state(self) -> State:
        return {"history": self.history_.initial_memory()}

    def explain(self, rows: Tensor, state: State) -> tuple[Explanation, State]:
        sensors = len(self.units_)
        features, memory = self.history_(self.scaler_(rows), state["history"])
        errors = torch.addmm(self.intercept_, features.values, self.weights_)
        for correction in self.corrections_:
            column = correction.sensor_ - sensors
            errors[:, column] = correction(features.values, errors[:, column])

        cold = self.cold_damping_[features.age.clamp(max=len(self.cold_damping_) - 1)]
        imputed = (features.imputation @ self.doubt_weights_ - self.usual_doubt_).relu()
        damping = (cold**-2 + imputed).rsqrt()
        if self.familiarity_ is not None:
            damping = damping * self.familiarity_(features.values)

        observed = rows[:, :sensors]
        residual = (errors[:, : damping.shape[1]] * damping).view(len(rows), -1, sensors)
        explanation = Explanation(
            observed,
            torch.addcmul(observed, errors[:, -sensors:], self.units_, value=-1),
            residual.masked_fill(observed.isnan()[:, None], torch.nan),
            reconstruction=partial(_reconstruction, self.suspicion_weights_, sensors, features.values),
        )
        return explanation, {"history": memory}


def _reconstruction(weights: Tensor, sensors: int, features: Tensor, chosen: Tensor | slice) -> Tensor:
    parts = torch.addmm(weights[0], features[chosen, : len(weights) - 1], weights[1:])
    return parts.unflatten(1, (sensors, -1)).square().sum(-1) / 2
