"""The Wiener predictor: a linear filter, then a static curve, for every cell and horizon.

After Bernabeu Soler's doctoral thesis on early fire detection. In each cell (pixel, channel, sensor), N
past values predict the next D, and what is left over is handed to a window detector:

    w = [x(n), ..., x(n-N+1)]       e_l = x(n+l) - g_l(H_l w),   l = 1..D

Similar cells share H, g and the covariance of e. The order, the curve and that covariance all come from
errors on stretches of the record that the fit did not see.
"""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from nbtorch.data.cells import delayed, joined, pooled_scale, pooled_windows, similar_cells
from nbtorch.data.healthy import Healthy
from nbtorch.data.scaling import Scaler
from nbtorch.errors import ConfigError, DataError, check_choice, check_count
from nbtorch.models.base import Explanation, Horizons, NormalModel
from nbtorch.models.predictor import Predictor, Purpose
from nbtorch.models.wiener.curve import DESIGNS, apply_curve, fit_curve
from nbtorch.models.wiener.linear_prediction import (
    autoregressive_spectrum,
    decorrelation_gain,
    least_squares,
    linear_error_bound,
    prediction_gain,
    second_moments,
)
from nbtorch.parts import State
from nbtorch.training.training import Training

_DEFAULT_HORIZON = 6
_LONGEST_TAILORED_HORIZON = 48
_FOLDS = 3
# A smaller gain in the held-out error may be chance.
_ORDER_MARGIN = 0.05
_CURVE_MARGIN = 0.01
_WINDOWS_A_COEFFICIENT = 5  # With fewer, least squares mostly fits noise.
_WINDOWS_TO_CHOOSE = 30_000
_FEWEST_TO_CHOOSE = 3_000
_BOUND_LAGS = 24
_GROUPS_DESCRIBED = 12  # Keeps the summary of a large image short.


class Wiener(NormalModel, Predictor):
    """Predicts each sensor from its own past, to find small growing events in correlated noise.

    What any inputs explain linearly is taken out first.

    Args:
        horizon: D, the rows predicted at once. None is 6, or a forecaster's own horizon.
        orders: The candidates for N. A larger one must lower the held-out error by 5 %.
        nonlinearities: The candidates for g: `direct`, `hermite`, `hermite_moments`. One must lower the
            held-out error by 1 %, or the predictor stays linear.
        pooling: Which cells share a predictor: those that are `similar`, `all` or `none`.

    Attributes:
        groups_: [m] the group of each cell.
        orders_: [G] each group's N.
        coefficients_: [G, D, N] H, with zeros beyond a group's own order.
        curves_: [G, D, 2 + K] g, or None if every group is linear.
        covariance_: [G, D, D] of the held-out errors, in units of the one-step error.
    """

    kind = "wiener"
    default_statistics = ("growth_fusion",)

    inputs_: Scaler
    levels_: Tensor
    scale_: Tensor
    deviation_: Tensor
    groups_: Tensor
    orders_: Tensor
    coefficients_: Tensor
    curves_: Tensor | None
    error_scale_: Tensor
    covariance_: Tensor
    prediction_covariance_: Tensor
    descriptions_: list[dict[str, Any]]

    def __init__(
        self,
        horizon: int | None = None,
        orders: int | Sequence[int] = (1, 2, 15),
        nonlinearities: str | Sequence[str] | None = ("direct", "hermite"),
        pooling: str = "similar",
    ) -> None:
        super().__init__()
        self.horizon = horizon
        self.pooling = pooling
        self.orders = _as_tuple(orders)
        self.nonlinearities = _as_tuple(nonlinearities)
        if horizon is not None:
            check_count("horizon", horizon)
        if not self.orders:
            raise ConfigError("orders must hold at least one order, such as 2.")
        for order in self.orders:
            check_count("Each of orders", order)
        for design in self.nonlinearities:
            check_choice("nonlinearities", design, DESIGNS)
        check_choice("pooling", pooling, ("similar", "all", "none"))

    def tailored(self, healthy: Healthy, purpose: Purpose) -> Self:
        return self.clone(horizon=self.horizon or min(purpose.horizon, _LONGEST_TAILORED_HORIZON))

    @property
    def memory(self) -> int:
        return self.coefficients_.shape[2]

    def learn(self, healthy: Healthy, training: Training) -> None:
        horizon = self.horizon or _DEFAULT_HORIZON
        longest = max(self.orders)
        series = self._learn_cells(joined(healthy.runs, max(longest, _BOUND_LAGS)), len(healthy.sensors))
        least = _WINDOWS_A_COEFFICIENT * min(self.orders)
        too_short = DataError(
            f"The Wiener predictor needs at least {least} unbroken stretches of {min(self.orders) + horizon} "
            "rows of a sensor that varies. Train on a longer record, or lower model.horizon or model.orders."
        )
        if len(series) < longest + horizon:
            raise too_short
        windows, progress = pooled_windows(series, self.groups_, longest + horizon)
        past = windows[..., :longest].flip(-1)
        future = windows[..., longest:]
        if windows[..., longest - min(self.orders) :].isfinite().all(-1).sum(-1).max() < least:
            raise too_short
        folds = (progress * _FOLDS).long()[..., None]

        names = ["none", *self.nonlinearities]
        every = max(min(past[..., 0].numel() // _WINDOWS_TO_CHOOSE, past.shape[1] // _FEWEST_TO_CHOOSE), 1)
        self.orders_, designs, losses = self._choose(
            past[:, ::every], future[:, ::every], folds[:, ::every], names
        )
        past = _first_lags(past[..., : int(self.orders_.max())], self.orders_[:, None])
        self.coefficients_ = least_squares(past, future)
        linear = self.coefficients_ @ past.mT
        errors = torch.empty_like(future)
        curves = fit_curve("none", linear, future.mT)
        for design in designs.unique().tolist():
            own = designs == design
            name = names[design]
            curves[own] = fit_curve(name, linear[own], future[own].mT)
            errors[own] = _held_out_errors(past[own], future[own], folds[own], [name])[0]
        self.curves_ = curves if designs.any() else None
        covariance = second_moments(errors)
        self._learn_noise(covariance)
        self.prediction_covariance_ = second_moments(linear.mT) / self.error_scale_[:, None, None] ** 2
        self.descriptions_ = self._describe(series, healthy.sensors, second_moments(future), covariance)
        for group, description in enumerate(self.descriptions_):
            description["nonlinearity"] = names[designs[group]]
            description["error_by_nonlinearity"] = dict(zip(names, _plain(losses[:, group]), strict=True))

    def initial_state(self) -> State:
        shape = (self.memory + self.coefficients_.shape[1] - 1, len(self.groups_))
        return {"past": self.scale_.new_full(shape, torch.nan)}

    def explain(self, rows: Tensor, state: State) -> tuple[Explanation, State]:
        horizon = self.coefficients_.shape[1]
        observed = rows[:, : len(self.groups_)]
        level = self._level(rows)
        series = torch.cat([state["past"], (observed - level) / self.scale_])
        predicted = self._ahead(delayed(series[:-horizon], self.memory))
        window = delayed(series[self.memory :], horizon)
        unit = self.error_scale_[self.groups_]
        errors = (window - predicted) / unit
        horizons = Horizons(
            errors,
            window / unit,
            self.deviation_ / unit,
            self.covariance_,
            self.prediction_covariance_,
            self.groups_,
        )
        explanation = Explanation(observed, level + self.scale_ * predicted[:, -1], errors, horizons=horizons)
        return explanation, {"past": series[-state["past"].shape[0] :]}

    def predict(self, run: Tensor, origins: Tensor, horizon: int) -> Tensor:
        rows = run[origins[:, None] + torch.arange(-self.memory, horizon, device=run.device)]
        level = self._level(rows)
        series = ((rows[..., : len(self.groups_)] - level) / self.scale_)[:, : self.memory]
        while series.shape[1] < self.memory + horizon:
            series = torch.cat([series, self._ahead(series[:, -self.memory :])], dim=1)
        return (level + self.scale_ * series[:, : self.memory + horizon])[:, self.memory :]

    def summary(self) -> dict[str, Any]:
        return {
            "horizon": self.coefficients_.shape[1],
            "cell_group_count": len(self.orders_),
            "cell_groups": self.descriptions_,
        }

    def _ahead(self, past: Tensor) -> Tensor:
        """The predictions [B, D, m] from the standardised `past` [B, N, m], oldest row first."""
        lags = _first_lags(past.flip(1).permute(2, 0, 1), self.orders_[self.groups_, None])
        linear = self.coefficients_[self.groups_] @ lags.transpose(1, 2)
        curved = linear if self.curves_ is None else apply_curve(self.curves_[self.groups_], linear)
        return curved.permute(2, 1, 0)

    def _level(self, rows: Tensor) -> Tensor:
        """Each cell's mean, given the inputs. Shape: [..., m]."""
        if len(self.levels_) == 1:
            return self.levels_[0]
        return self.levels_[0] + self.inputs_(rows[..., len(self.groups_) :]) @ self.levels_[1:]

    def _learn_cells(self, rows: Tensor, cells: int) -> Tensor:
        """Learn each cell's level, group and scale. Returns the standardised series, without still cells."""
        sensors = Scaler().fit(rows[:, :cells])
        self.inputs_ = Scaler().fit(rows[:, cells:])
        design = torch.nn.functional.pad(self.inputs_(rows[:, cells:]), (1, 0), value=1.0)
        scaled = sensors(rows[:, :cells])
        levels = least_squares(design.expand(cells, -1, -1), scaled.T[..., None])[:, 0].T
        remainder = scaled - design @ levels
        is_still = ~(remainder.diff(dim=0).square().nanmean(0) > 1e-20)
        series = (remainder * sensors.scale_).masked_fill(is_still, torch.nan)
        self.levels_ = torch.cat([sensors.inverse(levels[:1]), levels[1:] * sensors.scale_])
        if self.pooling == "similar":
            self.groups_ = similar_cells(series)
        else:
            self.groups_ = torch.arange(cells) if self.pooling == "none" else torch.zeros(cells).long()
        self.scale_ = pooled_scale(series, self.groups_).masked_fill(is_still, 1.0)
        self.deviation_ = series.square().nanmean(0).sqrt().nan_to_num(0.0) / self.scale_
        return series / self.scale_

    def _choose(self, past: Tensor, future: Tensor, folds: Tensor, designs: list[str]) -> tuple[Tensor, ...]:
        """Each group's order and design [G], and each design's error at that order [designs, G]."""
        groups = torch.arange(len(past))
        chosen: tuple[Tensor, ...] = ()
        for order in sorted(self.orders):
            squares = _held_out_errors(past[..., :order], future, folds, designs).square().mean(-1)
            losses = (squares.nanmean(-1) / future.square().nanmean((1, 2))).nan_to_num(torch.inf)
            design = torch.cat([losses[:1] * (1 - _CURVE_MARGIN), losses[1:]]).argmin(0)
            candidate = (torch.full_like(groups, order), design, losses, squares[design, groups].T)
            chosen = chosen or candidate
            new = candidate[-1]
            old = chosen[-1]
            # A long filter that gaps would blind most of the time is of no use.
            enough = (old.isfinite().sum(0) // 2).clamp(min=_WINDOWS_A_COEFFICIENT * order)
            is_better = new.nansum(0) < (1 - _ORDER_MARGIN) * old.where(new.isfinite(), 0).sum(0)
            is_better &= new.isfinite().sum(0) >= enough
            chosen = tuple(a.where(is_better, b) for a, b in zip(candidate, chosen, strict=True))
        return chosen[:3]

    def _learn_noise(self, covariance: Tensor) -> None:
        # Where nothing varied, errors stay in the sensor's own units, so that a later move shows.
        varies = covariance[:, :1, :1] > 0
        identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype)
        covariance = (covariance + 1e-12 * identity).where(varies, identity)
        self.error_scale_ = covariance[:, 0, 0].sqrt()
        self.covariance_ = covariance / covariance[:, :1, :1]

    def _describe(
        self, series: Tensor, names: list[str], signal: Tensor, error: Tensor
    ) -> list[dict[str, Any]]:
        """Facts about the first groups. Errors are shares of the variance, one a horizon."""
        described = self.groups_ < _GROUPS_DESCRIBED
        windows = pooled_windows(series[:, described], self.groups_[described], _BOUND_LAGS + 1)[0]
        bounds = linear_error_bound(autoregressive_spectrum(windows), signal.shape[-1])
        bounds[windows.isfinite().all(-1).sum(1) < _WINDOWS_A_COEFFICIENT * _BOUND_LAGS] = torch.nan
        return [
            {
                "cells": int((self.groups_ == group).sum()),
                "first_cell": names[int((self.groups_ == group).nonzero()[0])],
                "order": int(self.orders_[group]),
                "prediction_gain": _plain(prediction_gain(signal[group], error[group])),
                "decorrelation_gain": _plain(decorrelation_gain(signal[group], error[group])),
                "error": _plain(error[group].diagonal() / signal[group].diagonal()),
                "linear_error_bound": _plain(bound / signal[group].diagonal()),
            }
            for group, bound in enumerate(bounds)
        ]


def _held_out_errors(past: Tensor, future: Tensor, folds: Tensor, designs: list[str]) -> Tensor:
    """The error on each window of a predictor fitted to the other folds. Shape: [designs, G, V, D]."""
    errors = future.new_full((len(designs), *future.shape), torch.nan)
    for fold in range(_FOLDS):
        seen = future.masked_fill(folds == fold, torch.nan)
        linear = least_squares(past, seen) @ past.mT
        for index, design in enumerate(designs):
            curved = linear if design == "none" else apply_curve(fit_curve(design, linear, seen.mT), linear)
            errors[index] = (future - curved.mT).where(folds == fold, errors[index])
    return errors


def _first_lags(lags: Tensor, orders: Tensor) -> Tensor:
    """Zero the `lags` [..., N] beyond each order, so that a gap there does no harm."""
    return lags.where(torch.arange(lags.shape[-1], device=lags.device) < orders[..., None], 0)


def _as_tuple(choices: Any) -> tuple[Any, ...]:
    if isinstance(choices, Sequence) and not isinstance(choices, str):
        return tuple(choices)
    return () if choices is None else (choices,)


def _plain(values: Tensor) -> Any:
    """Numbers for JSON, with None for what is undefined."""
    if values.ndim:
        return [_plain(value) for value in values]
    return float(values) if values.isfinite() else None
