"""Where a model has seen data: the density of its inputs, and the bound below which they are unknown.

After A. Muñoz San Roque's thesis (1996). The density p is a `PRBFN` of type II over the standardised
conditions x, and

    known(x) = p(x) >= p_min, a low percentile of p over the training rows

Every monitor with inputs fits one, so the likelihood is maximised by expectation and maximisation, whose
steps have a closed form, and not by gradient.
"""

import math
from typing import Self

import torch
from torch import Tensor

from nbtorch.data.scaling import Scaler
from nbtorch.errors import DataError, check_count, check_share
from nbtorch.models.approximators.prbfn import PRBFN
from nbtorch.parts import Module
from nbtorch.training.training import Training

_MOST_ROWS_TO_FIT = 3000  # Nearly 200 rows for each of 16 units.
_MOST_ROWS_TO_RANK = 50_000  # A low percentile needs many more.
# A smaller gain in log-likelihood a row hardly moves the bound.
_MOST_ITERATIONS = 60
_LEAST_GAIN = 2e-4
_TIE = 1e-7  # Discrete conditions put many rows exactly on the bound, and rounding must not cast them out.


class InputDensity(Module):
    """Says whether conditions are like those that it was fitted on.

    Args:
        units: Gaussian units. None takes 6 to 16, by the number of rows.
        unknown_rate: The share of the training rows that falls outside the region.
        min_width: The narrowest unit, in standard deviations of each condition.

    Example:
        >>> density = InputDensity().fit(torch.linspace(0, 1, 200)[:, None])
        >>> density(torch.tensor([[0.5], [3.0]]).double())["known"].tolist()
        [True, False]
    """

    scaler_: Scaler
    network_: PRBFN
    log_bound_: Tensor
    softness_: Tensor

    def __init__(self, units: int | None = None, unknown_rate: float = 0.02, min_width: float = 0.15) -> None:
        super().__init__()
        if units is not None:
            check_count("region.units", units)
        check_share("region.unknown_rate", unknown_rate)
        check_share("region.min_width", min_width)
        self.units = units
        self.unknown_rate = unknown_rate
        self.min_width = min_width

    @torch.no_grad()
    def fit(self, conditions: Tensor) -> Self:
        """Learn from `conditions` [N, c], which may have missing values. The result needs no seed."""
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

        units = self.units or min(max(round(math.sqrt(len(sample)) / 2.5), 6), 16)
        self.network_ = PRBFN(min(units, len(sample)), objective="density", min_width=self.min_width)
        with Training().seeded():
            self.network_.initialise(self.scaler_(sample).nan_to_num())
        self.network_.requires_grad_(False)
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
        """Each unit's log density. A missing condition counts as typical, so the others decide.

        Shape: [T, h].
        """
        points = self.scaler_(conditions)
        scales = self.network_.scales()
        missing = ~points.isfinite()
        at_zero = scales.log() - (scales * self.network_.centres_).square()
        typical = scales.log().mean(0) - 0.5
        return (
            self.network_.log_activations(points.masked_fill(missing, 0.0))
            + missing.to(points.dtype) @ (typical - at_zero).T
            - points.shape[1] / 2 * math.log(math.pi)
        )

    def _maximise_likelihood(self, sample: Tensor) -> None:
        points = self.scaler_(sample)
        network = self.network_
        present = points.isfinite().to(points.dtype)
        points = points.nan_to_num()
        best = -math.inf
        for _ in range(_MOST_ITERATIONS):
            activations = self.log_activations(sample)
            likelihood = float(activations.logsumexp(1).mean())
            if likelihood < best + _LEAST_GAIN:
                break
            best = likelihood
            shares = activations.softmax(1).T
            # A trace of the old centre holds a unit in place if no row speaks for it.
            weight = shares @ present + 1e-9
            network.centres_.copy_((shares @ points + 1e-9 * network.centres_) / weight)
            variance = shares @ points.square() / weight - network.centres_.square()
            network.log_widths_.copy_((variance - self.min_width**2).clamp(min=1e-12).log() / 2)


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
