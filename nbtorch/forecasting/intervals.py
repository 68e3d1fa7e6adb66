"""Prediction intervals from the errors that forecasts made on held-out rows.

An error is divided by a spread that follows the conditions c of the row forecast, such as the hour or the
level, and the quantiles q of what is left are kept for each step ahead:

    interval = forecast + q[step] exp(beta' c)

The spread is a gamma regression of the absolute errors, shrunk towards a constant when there are few.
"""

from typing import Self

import numpy as np

from nbtorch.errors import DataError, warn
from nbtorch.parts import Part

_LEVELS = np.concatenate([[0.0005, 0.001, 0.0025], np.linspace(0.005, 0.995, 199), [0.9975, 0.999, 0.9995]])
_FEWEST_ERRORS = 5
_MOST_POINTS = 50_000
_PRIOR_ERRORS = 30
_PASSES = 12
_TIMES_TO_MEASURE_GROWTH = 4  # A shorter free run ends too near the calibrated steps to show a slope.
_GROWTH_TO_WARN = 0.1  # Below it, the errors have as good as stopped growing.
_DAMPING = 0.7  # Full steps can overshoot when a few errors are very large.


class Intervals(Part):
    """Quantiles of the error for each step ahead and target.

    Attributes:
        quantiles_: [levels, steps, m]
        coefficients_: beta [c, m], on standardised conditions.
        growth_: Beyond the calibrated steps, an interval widens as this power of the step.
        widest_: But by no more than this factor, which is that of a forecast without history.
        sizes_: [steps, m] the mean absolute error, divided by the spread.
        last_rmse_: [m] of the later half of the calibrated steps.
    """

    quantiles_: np.ndarray
    coefficients_: np.ndarray
    centre_: np.ndarray
    scale_: np.ndarray
    log_spread_range_: np.ndarray
    sizes_: np.ndarray
    last_rmse_: np.ndarray
    growth_: np.ndarray | float = 0.5
    widest_: np.ndarray | float = np.inf

    def fit(self, errors: np.ndarray, conditions: np.ndarray, independent: float) -> Self:
        """Learn from held-out forecasts.

        Args:
            errors: [B, steps, m] observed less forecast; NaN where either is missing.
            conditions: [B, steps, c] of the rows forecast.
            independent: About how many of the errors do not overlap in time.
        """
        # Few origins see far ahead in a short record, and their errors are too alike to show the spread.
        counts = np.isfinite(errors).sum(0)
        steps = int(np.cumprod((counts >= np.maximum(_FEWEST_ERRORS, counts[0] / 3)).all(1)).sum())
        if not steps:
            raise DataError(
                "Too few held-out rows are complete to set intervals on. Train on a longer record."
            )
        errors = errors[:, :steps]
        conditions = conditions[:, :steps]
        self.last_rmse_ = np.sqrt(np.nanmean(np.square(errors[:, steps // 2 :]), (0, 1))) + 1e-300
        sizes = np.abs(errors) / (np.nanmean(np.abs(errors), 0) + 1e-300)
        usable = np.isfinite(sizes).any(-1) & np.isfinite(conditions).all(-1)
        chosen = np.random.default_rng(0).permutation(np.flatnonzero(usable))[:_MOST_POINTS]
        sample = conditions.reshape(-1, conditions.shape[-1])[chosen]
        self.centre_ = sample.mean(0)
        self.scale_ = np.where(np.ptp(sample, axis=0) > 0, sample.std(0), np.inf)
        sample = (sample - self.centre_) / self.scale_
        sizes = np.nan_to_num(sizes.reshape(-1, sizes.shape[-1])[chosen], nan=1.0).clip(max=10)
        self.coefficients_ = _gamma_regression(sample, sizes, _PRIOR_ERRORS / max(independent, 1))
        self.log_spread_range_ = np.quantile(sample @ self.coefficients_, [0, 1], axis=0)
        self.quantiles_ = _quantiles(scaled := errors / self._spread(conditions))
        self.sizes_ = np.nanmean(np.abs(scaled), 0) + 1e-300
        return self

    def extend(self, free_runs: list[np.ndarray], blind_rmse: np.ndarray) -> None:
        """Learn how the errors grow beyond the calibrated steps.

        Args:
            free_runs: The errors [B, steps, m] of long held-out forecasts.
            blind_rmse: [m] the error of a forecast that has no history.
        """
        calibrated = self.quantiles_.shape[1]
        longest = max(errors.shape[1] for errors in free_runs)
        self.growth_ = np.full_like(blind_rmse, 0.5)
        if longest >= _TIMES_TO_MEASURE_GROWTH * calibrated:
            late = np.concatenate(
                [errors[:, longest // 4 :].reshape(-1, len(blind_rmse)) for errors in free_runs]
            )
            ratio = np.sqrt(np.nanmean(np.square(late), 0)) / self.last_rmse_
            self.growth_ = (np.log(ratio + 1e-300) / np.log(longest / 2 / calibrated)).clip(0, 1)
        self.widest_ = np.maximum(blind_rmse / self.last_rmse_, 1)

    def __call__(
        self, forecast: np.ndarray, conditions: np.ndarray, coverage: float, steps: np.ndarray | None = None
    ) -> tuple[np.ndarray, ...]:
        """The lower and upper edges for `forecast` [..., steps, m].

        `steps` [..., steps] says how far ahead each is, if not 1, 2, 3 and so on. Infinite is no history.
        """
        calibrated = self.quantiles_.shape[1]
        if steps is None:
            steps = np.arange(1, forecast.shape[-2] + 1)
            if len(steps) > calibrated and np.any(self.growth_ >= _GROWTH_TO_WARN):
                how = "like a random walk's" if np.all(self.growth_ == 0.5) else "as held-out free runs did"
                warn(
                    f"Intervals were calibrated up to step {calibrated}; later ones only widen {how}. "
                    f"Calibrating them takes horizon={len(steps)} in training, and a record at least six "
                    "times as long."
                )
        grown = np.maximum(steps / calibrated, 1)[..., None] ** self.growth_
        widening = np.where(np.isinf(steps)[..., None], self.widest_, np.minimum(grown, self.widest_))
        widening = widening * self._spread(conditions)
        places = steps.clip(max=calibrated).astype(int) - 1
        below = self._quantile((1 + -1 * coverage) / 2)[places]
        above = self._quantile((1 + 1 * coverage) / 2)[places]
        return forecast + below.clip(max=0) * widening, forecast + above.clip(min=0) * widening

    def mean_error(self, conditions: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The absolute error to expect under `conditions` [N, c], `steps` [N] ahead. Shape: [N, m]."""
        return self.sizes_[steps.clip(max=len(self.sizes_)).astype(int) - 1] * self._spread(conditions)

    def _quantile(self, level: float) -> np.ndarray:
        place = float(np.interp(level, _LEVELS, np.arange(len(_LEVELS))))
        below = min(int(place), len(_LEVELS) - 2)
        return (below + 1 - place) * self.quantiles_[below] + (place - below) * self.quantiles_[below + 1]

    def _spread(self, conditions: np.ndarray) -> np.ndarray:
        """The relative size of errors under `conditions` [..., c]. Shape: [..., m]."""
        log_spread = np.nan_to_num((conditions - self.centre_) / self.scale_) @ self.coefficients_
        return np.exp(log_spread.clip(*self.log_spread_range_))


def _quantiles(values: np.ndarray) -> np.ndarray:
    """Down the first axis. The k-th of n known values is at k / (n + 1), the share that it bounds."""
    counts = np.isfinite(values).sum(0)
    places = (_LEVELS[:, None, None] * (counts + 1) - 1).clip(0, counts - 1)
    ordered = np.sort(values, 0)
    below = np.take_along_axis(ordered, np.floor(places).astype(int), 0)
    above = np.take_along_axis(ordered, np.ceil(places).astype(int), 0)
    return below + places % 1 * (above - below)


def _gamma_regression(features: np.ndarray, sizes: np.ndarray, ridge: float) -> np.ndarray:
    """Fisher scoring with a logarithmic link, whose curvature is the same at every pass."""
    curvature = features.T @ features / len(features) + ridge * np.eye(features.shape[1])
    coefficients = np.zeros((features.shape[1], sizes.shape[1]))
    for _ in range(_PASSES):
        ratios = sizes / np.exp(features @ coefficients)
        slope = features.T @ (ratios / (ratios.mean(0) + 1e-300) - 1) / len(features) - ridge * coefficients
        coefficients += _DAMPING * np.linalg.solve(curvature, slope)
    return coefficients
