"""The default model of normal: every sensor is predicted twice, each time from a few chosen features.

    cross view       x_j(t) from the present and the past of the other columns
    temporal view    x_j(t) from those, and from its own past

The temporal residual is nearly white, so a jump or added noise shows in it; but a model that sees a
sensor's own past follows its slow drift. The cross view cannot. See docs/methods/default-monitor.md.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from typing import Any

import torch
from torch import Tensor, nn

from nbtorch.data.healthy import Healthy
from nbtorch.errors import ConfigError, check_choice, check_count, check_flag
from nbtorch.models.base import Explanation, NormalModel
from nbtorch.models.two_views.correction import apply_corrections, fit_corrections
from nbtorch.models.two_views.equations import Regressions
from nbtorch.models.two_views.fitting import fit_regressions
from nbtorch.models.two_views.folds import FOLDS, FoldedRuns, stretches
from nbtorch.models.two_views.members import check_keenness, members
from nbtorch.models.two_views.scoring import Views, advance, initial_memory
from nbtorch.models.two_views.selection import RIDGE
from nbtorch.models.two_views.twins import twins_of
from nbtorch.models.two_views.wander import wanders
from nbtorch.numerics.kernels import as_arrays, runs_compiled
from nbtorch.parts import State
from nbtorch.training.training import Training

VIEWS = ("temporal", "cross")

_NAMED_NEIGHBOURS = 5


class TwoViews(NormalModel):
    """Predicts each sensor from the other sensors, and once more with its own past as well.

    Args:
        max_lags: The past rows on offer, beside three smoothed pasts. Each sensor takes what helps it.
        views: Which of `temporal` and `cross` to judge.
        wandering: Whether a residual's baseline may follow the slow wander that it showed in training.
        neural: Whether a network may correct a sensor's cross view, where that wins on held-out data.
        extrapolation: Whether larger errors are expected where a column lies outside its training range.
        robust: Whether a few long, clearly abnormal periods of the record are left out of the fit.
        keenness: The share of the score, from 0 to 0.9, that comes from fixed baselines. The more, the more
            slow and joint faults are found, and the more alarms a new season raises. None is 0.3 for one
            record, and 0.8 for a set of five or more separate runs.
    """

    kind = "default"
    default_limit = "forward"
    cross_validates = True

    corrections_: Any
    choices_: dict[str, Any]

    def __init__(  # noqa: PLR0913 (released arguments)
        self,
        max_lags: int = 2,
        views: Sequence[str] = VIEWS,
        wandering: bool = True,
        neural: bool = True,
        extrapolation: bool = True,
        robust: bool = True,
        keenness: float | None = None,
    ) -> None:
        super().__init__()
        check_count("model.max_lags", max_lags)
        if isinstance(views, str) or not views:
            raise ConfigError(f"model.views is a list of one or both of {VIEWS}, not {views!r}.")
        for view in views:
            check_choice("model.views", view, VIEWS)
        check_flag("model.wandering", wandering)
        check_flag("model.neural", neural)
        check_flag("model.extrapolation", extrapolation)
        check_flag("model.robust", robust)
        check_keenness(keenness)
        self.max_lags = max_lags
        self.views = views
        self.robust = robust
        self.keenness = keenness
        self.wandering = wandering
        self.neural = neural
        self.extrapolation = extrapolation

    @property
    def default_statistics(self) -> tuple[dict[str, Any], ...]:  # type: ignore[override]
        return members(self.keenness, self.wandering, separate_runs=1)

    def statistics_for(self, separate_runs: int) -> tuple[dict[str, Any], ...]:
        if type(self).default_statistics is not TwoViews.default_statistics:  # A subclass has its own.
            return self.default_statistics
        return members(self.keenness, self.wandering, separate_runs)

    @property
    def extrapolates(self) -> bool:
        return self.extrapolation

    @property
    def fits_robustly(self) -> bool:
        return self.robust

    def learn(self, healthy: Healthy, training: Training) -> list[Explanation]:
        for name in self.learned():
            delattr(self, name)
        vars(self).pop("_arrays", None)
        first_rows, runs = zip(*stretches(healthy), strict=True)
        record = FoldedRuns(runs)
        sensors = len(healthy.sensors)
        *by_fold, final = fit_regressions(record, sensors, self.max_lags, self.extrapolation)
        for name, tensor in final._asdict().items():
            setattr(self, f"{name}_", tensor.clone())
        self.corrections_ = nn.ModuleList(fit_corrections(record, final, training) if self.neural else [])

        residual = record.rows.new_empty(len(record.rows), len(VIEWS), sensors)
        expected = record.rows.new_empty(len(record.rows), sensors)
        for rows, _, views in record.score(by_fold, details=False):
            residual[rows] = views.residual
            expected[rows] = views.expected
        if self.corrections_:
            self._correct_held_out(record, residual, expected)
        self.choices_ = self._choices(healthy, record, expected)
        each = zip(runs, residual.split(record.lengths), expected.split(record.lengths), strict=True)
        return [
            replace(self._explanation(run, *views), conditions=run[:, sensors:], first_row=first)
            for first, (run, *views) in zip(first_rows, each, strict=True)
        ]

    def initial_state(self) -> State:
        return {"features": initial_memory(self._regressions)}

    def explain(self, rows: Tensor, state: State) -> tuple[Explanation, State]:
        regressions = self._arrays if runs_compiled(rows) else self._regressions
        is_corrected = len(self.corrections_) > 0
        views, memory = advance(regressions, rows, state["features"], details=is_corrected)
        residual, expected = self._corrected(views) if is_corrected else (views.residual, views.expected)
        return self._explanation(rows, residual, expected), {"features": memory}

    def effect_on_expected(self, shifts: Tensor) -> Tensor:
        return (self._gains()[:, : len(shifts)] * shifts).abs().amax(1)

    def summary(self) -> dict[str, Any]:
        return dict(self.choices_)

    @property
    def _regressions(self) -> Regressions:
        return Regressions(*(getattr(self, f"{name}_") for name in Regressions._fields))

    @cached_property
    def _arrays(self) -> Regressions:
        return as_arrays(self._regressions)

    @torch.no_grad()
    def _corrected(self, views: Views, fold: int | None = None) -> tuple[Tensor, Tensor]:
        return apply_corrections(self.corrections_, self._regressions, views, fold)

    def _correct_held_out(self, record: FoldedRuns, residual: Tensor, expected: Tensor) -> None:
        """Enter the cross views of the corrected sensors. Their networks belong to the final regressions."""
        sensors = [correction.sensor_ for correction in self.corrections_]
        for rows, fold, views in record.score([self._regressions] * FOLDS, details=True):
            own_residual, own_expected = self._corrected(views, fold)
            residual[rows, -1, sensors] = own_residual[:, -1, sensors]
            expected[rows, sensors] = own_expected[:, sensors]

    def _explanation(self, rows: Tensor, residual: Tensor, expected: Tensor) -> Explanation:
        contributions = partial(_reconstruction_contributions, residual)
        if len(set(self.views)) == 1:
            residual = residual.narrow(1, VIEWS.index(self.views[0]), 1)
        return Explanation(rows[:, : expected.shape[1]], expected, residual, reconstruction=contributions)

    def _choices(self, healthy: Healthy, record: FoldedRuns, expected: Tensor) -> dict[str, Any]:
        sensors = healthy.sensors
        observed = record.rows[:, : len(sensors)]
        is_wandering = wanders(observed, observed - expected)
        twins = zip(sensors, twins_of(observed), strict=True)
        gains = self._neighbour_gains(sensors, healthy.inputs)
        return {
            "neighbours": {sensor: list(own) for sensor, own in gains.items()},
            "gains": gains,
            "twins": {sensor: [sensors[at] for at in own] for sensor, own in twins if own},
            "lags": dict(zip(sensors, self._deepest_lags(), strict=True)),
            "temporal_penalty": dict.fromkeys(sensors, RIDGE),
            "cross_penalty": dict.fromkeys(sensors, RIDGE),
            "wandering": list(compress(sensors, is_wandering.tolist())) if self.wandering else [],
            "neural": [sensors[correction.sensor_] for correction in self.corrections_],
            "rows_used": int(record.usable.sum()),
        }

    def _deepest_lags(self) -> list[int]:
        """The oldest single row that each sensor's temporal view reads, and at least 1."""
        regressions = self._regressions
        width = len(regressions.offset)
        blocks = regressions.picks[width:] // width
        is_lag = (blocks <= self.max_lags) & (regressions.weights[width:] != 0)
        return torch.where(is_lag, blocks, 0).amax(1).clamp(min=1).tolist()

    def _gains(self) -> Tensor:
        """How far a lasting shift of 1 in each column moves each expected value. Shape: [m, n]."""
        fitted = self._regressions
        sensors = len(fitted.aside_level)
        width = len(fitted.offset)
        gains = fitted.weights.new_zeros(sensors, width)
        gains = gains.scatter_add(1, fitted.picks[:sensors] % width, fitted.weights[:sensors])
        return gains / fitted.unit * fitted.unit[:sensors, None]

    def _neighbour_gains(self, sensors: list[str], inputs: list[str]) -> dict[str, dict[str, float]]:
        """The columns that each sensor's cross view chose first, with their gains."""
        names = sensors + inputs
        fitted = self._regressions
        gains = self._gains()
        found = {}
        for at, sensor in enumerate(sensors):
            picked = (fitted.picks[at, : fitted.counts[at]] % len(names)).tolist()
            first = list(dict.fromkeys(picked))[:_NAMED_NEIGHBOURS]
            found[sensor] = {names[column]: float(f"{gains[at, column]:.4g}") for column in first}
        return found


def _reconstruction_contributions(residual: Tensor, chosen: Tensor | slice) -> Tensor:
    """The cross residual is a reading's distance from its reconstruction by the other sensors."""
    return residual[chosen, VIEWS.index("cross")].square().nan_to_num() / 2
