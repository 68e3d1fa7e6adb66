"""Fitting candidate models, and deciding between two of them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import torch
from torch import Tensor

from nbtorch.data.healthy import Healthy
from nbtorch.identification.sensitivity import Sensitivity
from nbtorch.models.base import Approximator
from nbtorch.models.dynamic.model import DynamicModel
from nbtorch.models.dynamic.structures import ARMAX, ARX, FIR, NARMAX, NARX, NFIR
from nbtorch.training.training import Training

Term: TypeAlias = tuple[str, str, int]
"""One regressor: its role (`output`, `input` or `error`), its signal and its lag."""

_STANDARD_ERRORS = 2
_LEAST_GAIN = 0.005
_LEAST_EXTRA_PARAMETERS = 10
_TAIL_DEGREES = 8
_FEWEST_SHARED_ROWS = 10
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fitted model, the rows that it learned, and its standardised errors [T, m] there and after."""

    model: DynamicModel
    fitted_on: Healthy
    errors: Tensor

    @property
    def terms(self) -> list[Term]:
        return self.model.regressors_.terms

    @property
    def n_parameters(self) -> int:
        return sum(parameter.numel() for parameter in self.model.parameters())

    @property
    def held_out_loss(self) -> float:
        """The mean squared error in the rows after those that it was fitted on."""
        return float(self.errors[len(self.fitted_on) :].square().nanmean())

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """The function's own slopes, with nothing fed back, at the regressors that it meets in its loop."""
        model = self.model
        return Sensitivity.of(model.approximator_, *model.regression(self.fitted_on), model.regressors_.names)


@dataclass
class Workbench:
    """Fits each candidate once, on the first `fit_rows` of a record. The later rows decide between them."""

    record: Healthy
    fit_rows: int
    training: Training
    on_fit: Callable[[Candidate], None] = lambda candidate: None
    _fitted: dict[str, Candidate] = field(default_factory=dict)

    @property
    def fitting(self) -> Healthy:
        """The rows that candidates learn from."""
        return self.record.between(0, self.fit_rows)

    def fit(self, terms: set[Term], approximator: Approximator | None) -> Candidate:
        """The model with these regressors; a linear one if there is no approximator."""
        model = structure(terms, approximator)
        if (key := repr(model)) not in self._fitted:
            healthy = self.fitting
            with self.training.seeded():
                model.learn(healthy, self.training)
            errors = one_step_errors(model, self.record) / model.scaler_.scale_[: len(healthy.sensors)]
            self._fitted[key] = Candidate(model, healthy, errors)
            self.on_fit(self._fitted[key])
        return self._fitted[key]


def lags_of(terms: Iterable[Term]) -> dict[str, dict[str, list[int]]]:
    """The lags of each role, by signal."""
    lags: dict[str, dict[str, list[int]]] = {"output": {}, "input": {}, "error": {}}
    for role, signal, lag in sorted(terms):
        lags[role].setdefault(signal, []).append(lag)
    return lags


def structure(terms: set[Term], approximator: Approximator | None) -> DynamicModel:
    """The simplest unfitted structure that reads these regressors."""
    lags = lags_of(terms)
    linear, nonlinear = (ARMAX, NARMAX) if lags["error"] else (ARX, NARX) if lags["output"] else (FIR, NFIR)
    # A linear model has too few parameters to need early stopping.
    model = linear(validation_share=0) if approximator is None else nonlinear(approximator)
    return model.clone(**{f"{role}_lags": lags[role] for role in model.roles})


@torch.no_grad()
def one_step_errors(model: DynamicModel, healthy: Healthy) -> Tensor:
    """Measured less predicted values [T, m] of all runs, end to end; NaN where either is missing."""
    explanations = [model.explain(run, model.initial_state())[0] for run in healthy.runs]
    return torch.cat([explanation.observed - explanation.expected for explanation in explanations])


def preferred(first: Candidate, second: Candidate) -> Candidate:
    """The simpler of two candidates, unless the other is clearly better on the rows that both can predict.

    Between linear models the Bayesian information criterion decides, on all rows. A network can learn its
    rows by heart, so it must also win on the held-out ones. Winning there by more than chance is enough.
    """
    simple, rich = sorted(
        (first, second), key=lambda c: (not c.model.is_linear, len(c.terms), c.held_out_loss)
    )
    squares = torch.stack([simple.errors, rich.errors]).square() + _ROUNDING
    shared = squares.isfinite().all(2).all(0)
    is_held_out = shared.nonzero()[:, 0] >= len(rich.fitted_on)
    if is_held_out.sum() < _FEWEST_SHARED_ROWS:
        return simple
    squares = squares[:, shared]
    # About the squared error in variances, but with the tails of Student's t,
    # lest a few wild rows hide a difference, or make one.
    losses = (_TAIL_DEGREES + 3) * (squares / (_TAIL_DEGREES * squares.mean(1).amin(0))).log1p().sum(2)
    gains = losses[0] - losses[1]
    extra = rich.n_parameters - simple.n_parameters
    if rich.model.is_linear:
        return rich if gains.sum() > extra * math.log(len(gains)) else simple
    pays = gains.sum() > max(extra, _LEAST_EXTRA_PARAMETERS) * math.log(len(gains))
    held_out = gains[is_held_out]
    by_chance = max(_STANDARD_ERRORS * float(held_out.std()) / len(held_out) ** 0.5, _LEAST_GAIN)
    return rich if held_out.mean() > (0 if pays else by_chance) else simple
