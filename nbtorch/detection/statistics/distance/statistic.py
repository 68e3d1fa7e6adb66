"""The Mahalanobis distance of all residuals together, averaged over time."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nbtorch.detection.statistics.base import Reading, Sensitivity, Statistic
from nbtorch.detection.statistics.distance.ellipsoids import Ellipsoid, Healthy
from nbtorch.detection.statistics.distance.equations import START_ROWS, Standard, furthest, log_distance
from nbtorch.detection.statistics.distance.recursion import levels, run_complete_rows, smoothed_rows
from nbtorch.detection.statistics.distance.units import Sample, Units
from nbtorch.errors import ConfigError
from nbtorch.models.base import Explanation, NormalModel
from nbtorch.models.two_views.selection import groups_of
from nbtorch.numerics.kernels import as_tensors, runs_compiled
from nbtorch.parts import State

_NO_LIMIT = 1e12  # Nothing reaches it, so the level runs free.
_TINY = 1e-100  # Terms of 0 then share a value evenly.
_DEADBAND_DEVIATIONS = 2.0  # A deviation as large as the deadband then has a distance of at most a half.


class Distance(Statistic):
    """How far all sensors together lie from where they were in training. It finds joint and lasting faults.

    It has no baseline that follows, so it stays high for as long as a fault does. A wide table is measured
    in groups of related sensors, and the furthest group counts.

    Args:
        smoothing: The weight of the newest row in each residual's moving average; 1 is no smoothing.
            The lower, the smaller the shifts that it finds.
        rate: The weight of the newest row in the moving average of the distance.
        shrinkage: The share by which the correlations of the residuals are reduced.
    """

    kind = "distance"

    centre_: Tensor
    gain_: Tensor
    size_: Tensor
    ranges_: Tensor
    ellipsoids_: Any
    order_: Tensor  # Where each sensor lies among the columns of the ellipsoids.
    usual_: float  # The healthy mean of the logarithm of the distance,
    spread_: float  # and its deviation from row to row.

    def __init__(self, smoothing: float = 1.0, rate: float = 0.05, shrinkage: float = 0.0) -> None:
        super().__init__()
        for name, weight in (("smoothing", smoothing), ("rate", rate)):
            if not isinstance(weight, int | float) or not 0 < weight <= 1:
                raise ConfigError(f"The {name} of a distance must be above 0 and at most 1, not {weight!r}.")
        if not isinstance(shrinkage, int | float) or not 0 <= shrinkage <= 1:
            raise ConfigError(f"The shrinkage of a distance must be from 0 to 1, not {shrinkage!r}.")
        self.smoothing = float(smoothing)
        self.rate = float(rate)
        self.shrinkage = shrinkage

    def fit(self, healthy: list[Explanation]) -> None:
        vars(self).pop("_arrays", None)
        sample = Sample.of(healthy)
        units = Units.of(sample)
        self.centre_, self.gain_ = units.standard
        self.size_ = units.size
        self.ranges_ = units.ranges
        sampled = zip(healthy, sample.positions, strict=True)
        smoothed = torch.cat([self._smoothed_run(run)[rows] for run, rows in sampled])

        self.ellipsoids_ = nn.ModuleList()
        for group in groups_of(smoothed):
            at = group.members
            own = Healthy(smoothed[:, at], sample.observed[:, at], units.size[at], units.least_variance[at])
            self.ellipsoids_.append(Ellipsoid().learn(at, own, self.shrinkage))
        self.order_ = torch.cat([ellipsoid.columns_ for ellipsoid in self.ellipsoids_]).argsort()
        logarithms = log_distance(self._measure(smoothed)[0])
        self.usual_ = float(logarithms.mean())
        self.spread_ = float(logarithms.std())

    def initial_state(self) -> State:
        level = self.centre_.new_tensor([self.usual_, START_ROWS])
        return {"smoothed": torch.zeros_like(self.centre_), "level": level}

    def forward(self, explanation: Explanation, state: State) -> tuple[Reading, State]:
        return self.read(explanation, state, self.centre_.new_tensor(_NO_LIMIT))

    def read(self, explanation: Explanation, state: State, limit: Tensor) -> tuple[Reading, State]:
        if runs_compiled(limit) and (arrays := self._arrays) is not None:
            residual = explanation.residual.numpy()
            memory = state["smoothed"].numpy(), state["level"].numpy()
            is_complete, results = run_complete_rows(*arrays, residual, *memory, limit.item())
            if is_complete:
                return _reading(*as_tensors(results))
        standard = Standard(self.centre_, self.gain_)
        rows, smoothed = smoothed_rows(
            explanation.residual[:, -1], standard, state["smoothed"], self.smoothing
        )
        squares, terms = self._measure(rows)
        value, level = levels(squares, state["level"], self.usual_, self.rate, limit)
        return _reading(value, terms, smoothed, level)

    def averaged_rows(self) -> float:
        return 1 / self.rate

    def parametric_limit(self, rate: float) -> float:
        """The level is a mean of many logarithms, and so about normal."""
        variance_share = self.rate / (2 - self.rate) * (2 - self.smoothing) / self.smoothing
        deviations = float(torch.special.ndtri(torch.tensor(1 - rate, dtype=torch.float64)))
        return math.exp(self.usual_ + deviations * self.spread_ * math.sqrt(min(variance_share, 1.0)))

    def set_deadband(self, sizes: Tensor) -> None:
        variance = (_DEADBAND_DEVIATIONS * sizes / self.size_).square()
        with self._widening():
            for ellipsoid in self.ellipsoids_:
                ellipsoid.add_variance(variance[ellipsoid.columns_])

    def accept(self, healthy: list[Explanation], sensors: Tensor, dragged: Tensor, limit: float) -> None:
        """Widen the ellipsoids towards the period, as far as the accepted sensors took it out of them."""
        smoothed = torch.cat([self._smoothed_run(run) for run in healthy])
        smoothed = smoothed[~smoothed.isnan().all(1)]
        if not len(smoothed):
            return
        is_accepted = sensors | dragged
        with self._widening():
            for ellipsoid in self.ellipsoids_:
                rows = ellipsoid.fill(smoothed[:, ellipsoid.columns_])
                by_the_others = ellipsoid.fill(rows.masked_fill(is_accepted[ellipsoid.columns_], torch.nan))
                ellipsoid.take_in(rows - by_the_others)

    def sensitivity(self, limit: float) -> Sensitivity:
        sharpness = torch.cat([ellipsoid.precision_.diagonal() for ellipsoid in self.ellipsoids_])[
            self.order_
        ]
        shift = (self._room(limit) / sharpness).sqrt()
        is_in_reach = (self.gain_ > 0) & (shift < furthest(self.smoothing))
        return Sensitivity(torch.where(is_in_reach, shift * self.size_, torch.inf), self.ranges_)

    def shared_bias(self, sensors: Tensor, limit: float, model: NormalModel) -> float:
        if model.reads_sensors:  # Each of them may explain the other's bias away.
            return math.inf
        shift = torch.where(sensors & (self.gain_ > 0), 1 / self.size_, 0.0)
        square = float(self._measure(shift[None])[0])
        return math.sqrt(self._room(limit) / square) if square > 0 else math.inf

    @contextmanager
    def _widening(self) -> Iterator[None]:
        """Around a change of the ellipsoids. Healthy rows lie nearer the centre of wider ones."""
        before = [torch.linalg.inv(ellipsoid.precision_) for ellipsoid in self.ellipsoids_]
        yield
        each = zip(self.ellipsoids_, before, strict=True)
        share = max(float((ellipsoid.precision_ * old).sum()) / len(old) for ellipsoid, old in each)
        self.usual_ = math.log1p(share * math.expm1(2 * self.usual_)) / 2
        vars(self).pop("_arrays", None)

    def _room(self, limit: float) -> float:
        """What a shift must add to the usual squared distance, to take the statistic to `limit`."""
        return max(limit**2 - math.exp(2 * self.usual_), 0.0)

    def _smoothed_run(self, run: Explanation) -> Tensor:
        standard = Standard(self.centre_, self.gain_)
        return smoothed_rows(run.residual[:, -1], standard, torch.zeros_like(self.gain_), self.smoothing)[0]

    def _measure(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The squared distance [T] of the furthest group, NaN without any residual, and the terms [T, m]."""
        by_group = [each.terms(each.fill(rows[:, each.columns_])) for each in self.ellipsoids_]
        squares = torch.stack([terms.sum(1) for terms in by_group]).amax(0)
        return squares.masked_fill(rows.isnan().all(1), torch.nan), torch.cat(by_group, 1)[:, self.order_]

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[float, float, float]] | None:
        """What `run_complete_rows` needs of the fit. None if the sensors are in several groups."""
        first, *others = self.ellipsoids_
        if others:
            return None
        constants = (self.smoothing, self.usual_, self.rate)
        return self.centre_.numpy(), self.gain_.numpy(), first.precision_.contiguous().numpy(), constants


def _reading(value: Tensor, terms: Tensor, smoothed: Tensor, level: Tensor) -> tuple[Reading, State]:
    return Reading(value, partial(_contributions, value, terms)), {"smoothed": smoothed, "level": level}


def _contributions(value: Tensor, terms: Tensor) -> Tensor:
    """Each sensor's share of `value` by the square of its term, so that the healthy many get little."""
    evidence = terms.clamp(min=_TINY).square_()
    return evidence.mul_((value / evidence.sum(1))[:, None])
