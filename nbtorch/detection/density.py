"""Where a model has seen data: the density of its inputs, and the bound below which they are unknown.

The density is a probabilistic radial basis function network (A. Muñoz San Roque, thesis, 1996): h Gaussian
units of equal weight over the standardised conditions x [T, c], with centres r and widths s [h, c]:

    log a_i(x) = -sum_k (log s_ik + (x_k - r_ik)^2 / (2 s_ik^2)) - (c / 2) log 2 pi
    p(x) = sum_i a_i(x) / h
    known(x) = p(x) >= p_min, a low percentile of p over the training rows

The likelihood is maximised by expectation and maximisation, whose steps have a closed form.
"""

import math
from typing import Self

import torch
from torch import Tensor

from nbtorch.data.scaling import Scaler
from nbtorch.errors import DataError, check_count, check_share
from nbtorch.parts import Module

_MOST_ROWS_TO_FIT = 3000
_MOST_ROWS_TO_RANK = 50_000
_MOST_ITERATIONS = 60
_FARTHEST = 1e6  # In deviations. Its square leaves room for the digits that tell the units apart.
_TIE = 1e-7  # Discrete conditions put many rows exactly on the bound, and rounding must not cast them out.


class InputDensity(Module):
    """Says whether conditions are like those that it was fitted on.

    Args:
        units: Gaussian units. None takes 6 to 16, by the number of rows.
        unknown_rate: The share of the training rows that falls outside the region.
        min_width: The narrowest unit, in standard deviations of each condition.

    Example:
        `InputDensity().fit(conditions)(new_conditions)["known"]`
    """

    scaler_: Scaler
    centres_: Tensor
    widths_: Tensor
    log_bound_: Tensor
    softness_: Tensor

    def __init__(self, units: int | None = None, unknown_rate: float = 0.02, min_width: float = 0.15) -> None:
        super().__init__()
        if units is not None:
            check_count("region.units", units)
        check_share("region.unknown_rate", unknown_rate)
        check_share("region.min_width", min_width)
        self.units, self.unknown_rate, self.min_width = units, unknown_rate, min_width

    def fit(self, conditions: Tensor) -> Self:
        """Learn from `conditions` [N, c], which may have missing values. No random numbers are drawn."""
        conditions = conditions[conditions.isfinite().any(1)].double()
        if len(conditions) < 3:
            raise DataError("The inputs are missing in almost every row. Choose others, or set region=null.")
        conditions = conditions[spread_rows(len(conditions), _MOST_ROWS_TO_RANK)]
        sample = _without_spikes(conditions[spread_rows(len(conditions), _MOST_ROWS_TO_FIT)])
        self.scaler_ = Scaler().fit(sample)
        # Any move of a condition that never moved is new, whatever its units.
        is_constant = self.scaler_(sample).nan_to_num().abs().amax(0) == 0
        least_move = 1e-5 * self.scaler_.offset_.abs().clamp(min=1e-3)
        self.scaler_.scale_ = torch.where(is_constant, least_move, self.scaler_.scale_)

        points = self.scaler_(sample)
        units = self.units or min(max(round(math.sqrt(len(points)) / 2.5), 6), 16)
        self.centres_ = _spread_centres(points.nan_to_num(), min(units, len(points)))
        self.widths_ = torch.full_like(self.centres_, 0.5)
        self._maximise_likelihood(sample)

        log_density = _log_mean_exp(self.log_activations(conditions))
        self.log_bound_ = log_density.quantile(self.unknown_rate, interpolation="lower") - _TIE
        self.softness_ = ((log_density.median() - self.log_bound_) / math.log(99)).clamp(min=_TIE / 10)
        return self

    def forward(self, conditions: Tensor, log_activations: Tensor | None = None) -> dict[str, Tensor]:
        """For `conditions` [T, c], the columns [T] `known`, `familiarity`, `log_density` and its limit.

        The familiarity is a graded `known`: 0 far from the data, 0.5 on the bound, and 0.99 at the median
        training row. A row without any of its conditions is not known. A caller that has the
        `log_activations` already may pass them.
        """
        if log_activations is None:
            log_activations = self.log_activations(conditions)
        log_density = torch.where(conditions.isfinite().any(1), _log_mean_exp(log_activations), torch.nan)
        margin = log_density - self.log_bound_
        return {
            "known": margin >= 0,
            "familiarity": torch.sigmoid(margin / self.softness_),
            "log_density": log_density,
            "log_density_limit": self.log_bound_.expand_as(log_density),
        }

    def log_activations(self, conditions: Tensor) -> Tensor:
        """[T, h]. A missing condition counts as a typical one, so the others decide."""
        points = self.scaler_(conditions)
        present = points.isfinite()
        points = torch.where(present, points, 0.0).clamp(-_FARTHEST, _FARTHEST)
        present = present.to(points.dtype)
        precision = self.widths_.square().reciprocal()
        # The squared distances, expanded so that no [T, h, c] tensor is needed.
        distances = (
            points.square() @ precision.T
            - 2 * points @ (self.centres_ * precision).T
            + present @ (self.centres_.square() * precision - 1 + 2 * self.widths_.log()).T
        )
        typical = (1 - present) @ (2 * self.widths_.log().mean(0))
        return -0.5 * (distances + typical[:, None] + points.shape[1] * (1 + math.log(2 * math.pi)))

    def _maximise_likelihood(self, sample: Tensor) -> None:
        points = self.scaler_(sample)
        present, points = points.isfinite().to(points.dtype), points.nan_to_num()
        best = -math.inf
        for _ in range(_MOST_ITERATIONS):
            activations = self.log_activations(sample)
            likelihood = float(activations.logsumexp(1).mean())
            if likelihood < best + 2e-4:
                break
            best, shares = likelihood, activations.softmax(1).T
            # A trace of the old values holds a unit in place if no row speaks for it.
            weight = shares @ present + 1e-9
            centres = (shares @ points + 1e-9 * self.centres_) / weight
            variance = shares @ points.square() / weight - centres.square()
            self.centres_, self.widths_ = centres, variance.clamp(min=self.min_width**2).sqrt()


def spread_rows(rows: int, most: int) -> Tensor:
    """Up to `most` row numbers in order, one from each equal stretch of a record.

    The place within a stretch follows the golden ratio, so that it cannot lock on to a plant's cycle.
    """
    if rows <= most:
        return torch.arange(rows)
    stretch = torch.arange(most, dtype=torch.float64)
    return ((stretch + (stretch * (math.sqrt(5) - 1) / 2).frac()) * rows / most).long()


def _log_mean_exp(values: Tensor) -> Tensor:
    peak = values.amax(1)
    return peak + (values - peak[:, None]).exp().mean(1).log()


def _without_spikes(rows: Tensor) -> Tensor:
    """Pull in the few wild values that would otherwise set the scale."""
    low, high = rows.nanquantile(rows.new_tensor([0.005, 0.995]), dim=0, interpolation="nearest")
    return rows.clamp(2 * low - high, 2 * high - low)


def _spread_centres(points: Tensor, units: int) -> Tensor:
    """The thesis's mixed clustering: farthest points first, then ten passes of k-means."""
    centres = points[points.square().sum(1).argmin()][None]
    for _ in range(units - 1):
        centres = torch.cat([centres, points[torch.cdist(points, centres).amin(1).argmax()][None]])
    for _ in range(10):
        members = torch.nn.functional.one_hot(torch.cdist(points, centres).argmin(1), units).to(points).T
        count = members.sum(1, keepdim=True)
        centres = torch.where(count > 0, members @ points / count.clamp(min=1), centres)
    return centres
