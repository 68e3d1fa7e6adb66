"""Detectors of a small event in a window of D prediction errors, `e = s + z` with `z ~ N(0, Rzz)`.

After Bernabeu Soler's doctoral thesis on early fire detection:

    energy      u'u,  u = Rzz^-1/2 e                       chi-square with D degrees of freedom
    subspace    r = |A'u|^2, A the slowest p shapes        chi-square with p
    growth      c = the standardised slope of e            standard normal

Each sensor (cell) is judged alone, and a row's statistic is the largest of them. The window holds the D
horizons of a Wiener predictor or, for any other model, its last D errors.
"""

import math
from dataclasses import dataclass
from functools import cache
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from nbtorch.data.cells import delayed, joined
from nbtorch.data.scaling import Scaler
from nbtorch.detection.statistics.base import Reading, Statistic
from nbtorch.detection.statistics.windows.shapes import growth_filter, slepian_basis, whitening
from nbtorch.errors import ConfigError, DataError, check_choice, check_count, check_flag, check_share
from nbtorch.models.base import Explanation
from nbtorch.models.wiener.linear_prediction import second_moments
from nbtorch.parts import State

_DEFAULT_WINDOW = 6
SIGNS = {"rise": (1.0,), "fall": (-1.0,), "either": (1.0, -1.0)}
_ROC_WINDOWS = 10_000
_ROC_ENERGY = 16.0
_ROUNDING = 1e-9
_FAR_DEVIATIONS = 4.0
_TAIL_RATES = (1e-4, 1e-3)
_TAIL_WINDOWS = 10
_HEAVY_TAIL = 1.2


@dataclass(frozen=True)
class Windows:
    """What a detector reads.

    Attributes:
        errors: [T, D, m] of the predictions.
        series: [T, D, m] what was predicted, less its healthy mean and in the errors' units, if known.
        deviation: [m] the healthy deviation of `series`.
    """

    errors: Tensor
    series: Tensor | None = None
    deviation: Tensor | None = None

    def rise_is_real(self, sign: float) -> Tensor:
        """Whether the series itself rises, or stays far out. Shape: [T, m].

        Errors also grow when the prediction falls, as it may once a spike has entered the filter's memory.
        """
        if self.series is None or self.deviation is None:
            return torch.ones_like(self.errors[:, 0], dtype=torch.bool)
        window = self.errors.shape[1]
        trend = sign * (torch.arange(window, device=self.errors.device)[:, None] - (window - 1) / 2)
        rise = (self.series * trend).sum(1)
        error_rise = (self.errors * trend).sum(1)
        is_far = sign * self.series.mean(1) > _FAR_DEVIATIONS * self.deviation
        return (rise > _ROUNDING) & ((rise > error_rise / 2) | is_far)


class WindowDetector(Statistic):
    """Base of the window detectors. A subclass writes `design`, `measure` and `cell_limit`.

    Args:
        window: D. None is the horizon of a Wiener predictor, and 6 for any other model.
    """

    direction = "rise"
    groups_: Tensor
    covariance_: Tensor
    tails_: Tensor
    scaler_: Scaler | None

    def __init__(self, window: int | None = None) -> None:
        super().__init__()
        if window is not None:
            check_count("window", window)
        self.window = window

    def fit(self, healthy: list[Explanation]) -> None:
        if (horizons := healthy[0].horizons) is not None:
            covariance = horizons.error_covariance
            if self.window not in (None, covariance.shape[-1]):
                raise ConfigError(
                    f"The window of {self.name} is the model's horizon, {covariance.shape[-1]}, and cannot "
                    f"be {self.window}. Set model.horizon instead."
                )
            self.calibrate(covariance, horizons.groups)
        else:
            self._fit_one_step(healthy)
        if len(self.covariance_) > 1:
            self._fit_tails(healthy)

    def calibrate(self, covariance: Tensor, groups: Tensor, scaler: Scaler | None = None) -> None:
        """Prepare for noise of `covariance` [G, D, D] in cells that belong to `groups` [m].

        With a `scaler`, windows are gathered from one-step errors, which it standardises.
        """
        self.covariance_ = covariance
        self.groups_ = groups
        self.scaler_ = scaler
        self.tails_ = covariance.new_ones(len(covariance))
        self.design(covariance)

    def design(self, covariance: Tensor) -> None:
        """Make the filters [G, count, D] that `measure` needs."""
        raise NotImplementedError

    def measure(self, windows: Windows) -> Tensor:
        """The statistic of every cell. Shape: [T, m]."""
        raise NotImplementedError

    def cell_limit(self, rate: float) -> float:
        """The level that one cell's statistic exceeds at this rate in Gaussian noise."""
        raise NotImplementedError

    def initial_state(self) -> State:
        if self.scaler_ is None:
            return {}
        shape = (self.covariance_.shape[-1], len(self.groups_))
        return {"errors": self.covariance_.new_full(shape, torch.nan)}

    def forward(self, explanation: Explanation, state: State) -> tuple[Reading, State]:
        cells, state = self._cells(explanation, state)
        unscored = cells.isnan()
        shares = cells.masked_fill(unscored, 0) / self.tails_[self.groups_]
        return Reading(shares.amax(1).masked_fill(unscored.all(1), torch.nan), lambda: shares), state

    def parametric_limit(self, rate: float) -> float:
        # Sidak's correction, as an alarm in any one cell is an alarm.
        return self.cell_limit(-math.expm1(math.log1p(-rate) / len(self.groups_)))

    def summary(self) -> dict[str, Any]:
        """ROC curves beside the energy detector's, for events of one energy that fill a window of noise."""
        noise = self._noise(self.covariance_, _ROC_WINDOWS, torch.Generator().manual_seed(0))
        rates = torch.logspace(-3, -1, 9)
        energy = Energy()
        energy.calibrate(self.covariance_, self.groups_)
        ramp = torch.arange(1.0, noise.shape[1] + 1, dtype=noise.dtype) * SIGNS[self.direction][0]
        size = (_ROC_ENERGY / energy.measure(Windows(ramp[:, None].expand_as(noise[:1])))).sqrt()
        spike = ramp.norm() * ramp.sign() * (torch.arange(len(ramp)) == len(ramp) // 2)
        shapes = {"ramp": ramp, "decay": ramp.flip(0), "spike": spike}

        def alarm_rates(detector: WindowDetector) -> dict[str, list[float]]:
            limits = detector.measure(Windows(noise)).quantile(1 - rates.double())
            values = {
                name: detector.measure(Windows(noise + size * s[:, None])) for name, s in shapes.items()
            }
            return {
                name: (v.flatten() > limits[:, None]).double().mean(1).tolist() for name, v in values.items()
            }

        curves = {"alarm_rates": alarm_rates(self), "energy_alarm_rates": alarm_rates(energy)}
        return {"window": len(ramp), "roc": {"false_alarm_rates": rates.tolist(), **curves}}

    def _noise(self, covariance: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """Draw at least `count` Gaussian windows [T, D, m] in all, each with its group's `covariance`."""
        shape = (-(-count // len(self.groups_)), self.covariance_.shape[-1], len(self.groups_))
        white = torch.randn(shape, generator=generator, dtype=self.covariance_.dtype)
        return self._filtered(torch.linalg.inv(whitening(covariance)), white).mT

    def _window(self, least: int, option: str) -> int:
        if (window := self.covariance_.shape[-1]) < least:
            raise ConfigError(
                f"{self.name} with {option} needs a window of at least {least} rows, not {window}. Raise "
                "model.horizon (or the statistic's window), or use statistics=energy."
            )
        return window

    def _cells(self, explanation: Explanation, state: State) -> tuple[Tensor, State]:
        if self.scaler_ is None:
            horizons = explanation.horizons
            assert horizons is not None
            windows = Windows(horizons.errors, horizons.series, horizons.deviation)
        else:
            window = self.covariance_.shape[-1]
            errors = torch.cat([state["errors"][1:], self.scaler_(_one_step_errors(explanation))])
            windows = Windows(delayed(errors, window))
            state = {"errors": errors[-window:]}
        return self.measure(windows).masked_fill(windows.errors.isnan().any(1), torch.nan), state

    def _fit_one_step(self, healthy: list[Explanation]) -> None:
        window = self.window or _DEFAULT_WINDOW
        errors = joined([_one_step_errors(explanation) for explanation in healthy], gap=window)
        scaler = Scaler().fit(errors)
        windows = scaler(errors).unfold(0, window, 1).transpose(0, 1)
        if int(windows.isfinite().all(-1).sum(-1).max()) < 3 * window:
            raise DataError(
                f"{self.name} needs unbroken stretches of {window} scored rows, and these data have too few. "
                "Train on a longer record, or shorten its window."
            )
        self.calibrate(second_moments(windows), torch.arange(len(windows)), scaler)

    def _fit_tails(self, healthy: list[Explanation]) -> None:
        """Scale down groups with heavy tails, which would otherwise set the limit for all the others."""
        cells = torch.cat([self._cells(explanation, self.initial_state())[0] for explanation in healthy])
        gaussian_limit = cache(self.cell_limit)
        for group in range(len(self.tails_)):
            values = cells[:, self.groups_ == group]
            values = values[values.isfinite()]
            rate = next((rate for rate in _TAIL_RATES if rate * len(values) >= _TAIL_WINDOWS), None)
            if rate is not None and gaussian_limit(rate) > 0:
                ratio = values.topk(round(rate * len(values))).values[-1] / gaussian_limit(rate)
                self.tails_[group] = ratio if ratio > _HEAVY_TAIL else 1.0

    def _filtered(self, filters: Tensor, errors: Tensor) -> Tensor:
        """Apply each group's `filters` [G, count, D] to `errors` [T, D, m]. Shape: [T, m, count]."""
        return (errors.permute(2, 0, 1) @ filters[self.groups_].transpose(1, 2)).transpose(0, 1)


class Energy(WindowDetector):
    """The energy of the whitened window, whatever its shape."""

    kind = "energy"
    filters_: Tensor

    def design(self, covariance: Tensor) -> None:
        self.filters_ = whitening(covariance)

    def measure(self, windows: Windows) -> Tensor:
        return self._filtered(self.filters_, windows.errors).square().sum(-1)

    def cell_limit(self, rate: float) -> float:
        from scipy.special import chdtri

        return float(chdtri(self.filters_.shape[-2], rate))


class Subspace(Energy):
    """The energy in the slowest shapes of the window. It finds levels and ramps, rising or falling.

    Args:
        rank: How many shapes, p: 1 suits a level, 2 a ramp.
        bandwidth: Their band, as a share of the Nyquist frequency. None is `1 / (2 D)`.
        matched: Whether the shapes are whitened like the errors, so that they still fit the event.
            The thesis leaves them as they are.
        window: See `WindowDetector`.
    """

    kind = "subspace"

    def __init__(
        self, rank: int = 2, bandwidth: float | None = None, matched: bool = True, window: int | None = None
    ) -> None:
        super().__init__(window)
        check_count("rank", rank)
        check_flag("matched", matched)
        if bandwidth is not None:
            check_share("bandwidth", bandwidth)
        self.rank = rank
        self.bandwidth = bandwidth
        self.matched = matched

    def design(self, covariance: Tensor) -> None:
        window = self._window(self.rank, f"rank {self.rank}")
        root = whitening(covariance)
        basis = slepian_basis(window, self.rank, self.bandwidth or 0.5 / window)
        self.filters_ = (torch.linalg.qr(root @ basis).Q if self.matched else basis).mT @ root


class Growth(WindowDetector):
    """The window's slope, in standard deviations. An offset or a decay leaves it at 0.

    Args:
        degree: 1 looks for linear growth, 2 for quadratic.
        direction: Which way events go: `rise`, `fall` or `either`.
        window: See `WindowDetector`.
    """

    kind = "growth"
    slope_: Tensor

    def __init__(self, degree: int = 1, direction: str = "rise", window: int | None = None) -> None:
        super().__init__(window)
        check_count("degree", degree)
        check_choice("direction", direction, SIGNS)
        self.degree = degree
        self.direction = direction

    def design(self, covariance: Tensor) -> None:
        self._window(self.degree + 1, f"degree {self.degree}")
        self.slope_ = growth_filter(covariance, self.degree)

    def measure(self, windows: Windows) -> Tensor:
        slope = self._filtered(self.slope_, windows.errors)
        return (slope * slope.new_tensor(SIGNS[self.direction])).amax(-1).clamp(min=0)

    def cell_limit(self, rate: float) -> float:
        return max(normal_limit(rate / len(SIGNS[self.direction])), 0.0)


def _one_step_errors(explanation: Explanation) -> Tensor:
    errors = explanation.observed - explanation.expected
    return errors if explanation.spread is None else errors / explanation.spread


def normal_limit(rate: float) -> float:
    """The level that a standard normal value exceeds at this rate."""
    return -NormalDist().inv_cdf(rate)
