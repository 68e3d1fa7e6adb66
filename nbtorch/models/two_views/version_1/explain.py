"""The two views of version 1.0: dense ridge regressions on the features f(t) of `history.py`.

    residual [2 m] = (f(t) W + b) * damping

The damping mutes a residual for as long as it leans on a missing reading, on a past not yet seen, or on
operating conditions far from those of training. `model` is a `TwoViews` that holds that version's values.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from nbtorch.models.base import Explanation
from nbtorch.parts import State

REFIT_CHANGE = (
    "This monitor's model is from nbtorch 1.0, whose dense regressions can no longer be fitted. The refit "
    "predicts each sensor from a few chosen others instead, so scores and limits differ somewhat, and a row "
    "in unknown conditions can now be a fault. Its statistics, limit rule and persistence are kept."
)


def initial_state(model: Any) -> State:
    """The memory at the start of a run."""
    return {"history": model.history_.initial_memory()}


def explain(model: Any, rows: Tensor, state: State) -> tuple[Explanation, State]:
    """Explain the next rows of a run."""
    sensors = len(model.units_)
    features, memory = model.history_(model.scaler_(rows), state["history"])
    errors = torch.addmm(model.intercept_, features.values, model.weights_)
    for correction in model.corrections_:
        column = correction.sensor_ - sensors
        errors[:, column] = correction(features.values, errors[:, column])

    cold = model.cold_damping_[features.age.clamp(max=len(model.cold_damping_) - 1)]
    damping = (cold**-2 + (features.imputation @ model.doubt_weights_ - model.usual_doubt_).relu()).rsqrt()
    if model.familiarity_ is not None:
        damping = damping * model.familiarity_(features.values)
    observed = rows[:, :sensors]
    residual = (errors[:, : damping.shape[1]] * damping).view(len(rows), -1, sensors)
    explanation = Explanation(
        observed,
        torch.addcmul(observed, errors[:, -sensors:], model.units_, value=-1),
        residual.masked_fill(observed.isnan()[:, None], torch.nan),
        reconstruction=partial(_reconstruction, model.suspicion_weights_, sensors, features.values),
    )
    return explanation, {"history": memory}


def _reconstruction(weights: Tensor, sensors: int, features: Tensor, chosen: Tensor | slice) -> Tensor:
    parts = torch.addmm(weights[0], features[chosen, : len(weights) - 1], weights[1:])
    return parts.unflatten(1, (sensors, -1)).square().sum(-1) / 2
