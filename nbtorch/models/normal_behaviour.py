"""The normal-behaviour detector of A. Muñoz San Roque's thesis (1996), chapter 6.

Three estimators share one regressor vector x:

    y(x)    predicts the target d             any dynamic model, or a static one
    p(x)    says whether x is familiar        `ConfidenceRegion`
    s(x)    is the deviation of d - y at x    the same network

The target is abnormal while it keeps outside the band `y +- multiple * s`. That is a fault only where x is
known: elsewhere the model has no authority, and the state is `unknown` whatever the target does.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nbtorch.data.healthy import Healthy
from nbtorch.errors import check_choice
from nbtorch.models.base import Explanation, NormalModel
from nbtorch.models.density import InputDensity
from nbtorch.models.dynamic.model import DynamicModel
from nbtorch.parts import State, resolve
from nbtorch.training.training import Training


class NormalBehaviour(NormalModel):
    """Predicts the target from its inputs, within a band that follows the operating point.

    Args:
        predictor: A dynamic model, its name, or its settings, such as `{"kind": "noe", "input_lags": 4}`.
            Without a `kind` it is a network that is static unless the settings give it lags; for a monitor
            without inputs, it is a linear model of the sensors' own past.
        band: `calibrated` sets the band's width on held-out data, for the monitor's false alarm rate.
            `published` is the thesis's rule: two deviations, and an alarm on 2 rows of 3.

    Example:
        >>> import nbtorch
        >>> from nbtorch.datasets.simulators import condenser
        >>> monitor = nbtorch.Monitor(
        ...     nbtorch.NormalBehaviour(),
        ...     target="vacuum",
        ...     inputs=["load", "water_temperature"],
        ...     training=nbtorch.Training(max_epochs=3),
        ... )
        >>> healthy = condenser(days=1)
        >>> faulty = healthy.assign(vacuum=healthy["vacuum"] + 50)
        >>> monitor.fit(healthy).detect(faulty).scores["state"].mode()[0]
        'fault'
    """

    kind = "normal_behaviour"
    default_statistics = ("band",)
    default_limit = "out_of_fold"
    needs_region = True

    predictor_: DynamicModel
    input_density_: InputDensity | None

    def __init__(
        self, predictor: DynamicModel | str | Mapping[str, Any] | None = None, band: str = "calibrated"
    ) -> None:
        super().__init__()
        check_choice("band", band, ("calibrated", "published"))
        self.predictor = predictor
        self.band = band
        self._new_predictor(has_inputs=True)  # Checks its settings before any data are read.
        if band == "published":
            self.default_limit, self.default_rule = "deviations", (2, 3)  # type: ignore[misc]

    def learn(self, healthy: Healthy, training: Training) -> None:
        self.predictor_ = self._new_predictor(bool(healthy.inputs))
        self.predictor_.learn(healthy, training)
        # Where the target's own past is a regressor, a fault makes x unknown. A second density, of the
        # inputs alone, tells that from new operating conditions.
        self.input_density_ = None
        roles = {role for role, _, _ in self.predictor_.regressors_.terms}
        if {"output", "input"} <= roles and not self.predictor_.simulates:
            with torch.no_grad():
                runs = [self.predictor_.explain(run, self.initial_state())[0] for run in healthy.runs]
            self.input_density_ = InputDensity().fit(torch.cat([self._input_lags(run) for run in runs]))

    def initial_state(self) -> State:
        return self.predictor_.initial_state()

    def explain(self, rows: Tensor, state: State) -> tuple[Explanation, State]:
        explanation, state = self.predictor_.explain(rows, state)
        if self.input_density_ is not None:
            known = self.input_density_(self._input_lags(explanation))["known"]
            explanation = replace(explanation, inputs_known=known)
        return explanation, state

    def summary(self) -> dict[str, Any]:
        return {"predictor": type(self.predictor_).__name__, **self.predictor_.summary()}

    def _new_predictor(self, has_inputs: bool) -> DynamicModel:
        if self.predictor is not None and not isinstance(self.predictor, Mapping):
            return resolve(DynamicModel, self.predictor, "predictor")
        settings = {name: value for name, value in (self.predictor or {}).items() if value is not None}
        if "kind" in settings:
            implied: dict[str, Any] = {}
        elif "error_lags" in settings:
            implied = {"kind": "narmax"}
        elif has_inputs and "output_lags" not in settings:
            implied = {"kind": "nfir", "input_lags": [0]}
        else:
            implied = {"kind": "narx" if has_inputs or "approximator" in settings else "arx"}
        return resolve(DynamicModel, {**implied, **settings}, "predictor")

    def _input_lags(self, explanation: Explanation) -> Tensor:
        assert explanation.conditions is not None
        own_past = sum(role == "output" for role, _, _ in self.predictor_.regressors_.terms)
        return explanation.conditions[:, own_past:]
