"""A weighted average of candidates, each fitted without one block of the record and tried on that block.

The errors there set the weights for each step ahead, and then the intervals. Afterwards the quick candidates
are refitted on all rows, while a network keeps the average of its folds.
"""

from collections.abc import Callable
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nbtorch.data.healthy import Healthy
from nbtorch.errors import warn
from nbtorch.forecasting.blend.cross_validation import CrossValidation
from nbtorch.forecasting.blend.family import Family, TrainingSet
from nbtorch.forecasting.blend.trials import Trial, plan_trials, steps_of
from nbtorch.forecasting.blend.trust import RECENT, Trust, recent_sizes
from nbtorch.forecasting.blend.weights import Weights
from nbtorch.forecasting.ensemble import BlockValidated, HeldOutForecasts, trimmed_mean
from nbtorch.forecasting.timeline import bridged
from nbtorch.models.predictor import Purpose
from nbtorch.training.training import Training

_WARM_UP = 16  # Steps of history before a held-out forecast, beyond any season.
_WEIGHT_TO_MISS = 0.05  # A history too short for a lighter candidate is no cause for a warning.
_LAST_RESORT = 1e-6  # The weight of the last value, which counts only where nothing else has any.
_READINGS_FOR_WIDTH = 48  # Their mean error is good to about a tenth.
_RATIOS_TO_WIDEN = (1.2, 1.6)  # So an excess over the held-out error is chance below these, and real above.
_MOST_VALUES = 200_000  # Forecasts that one candidate makes at a time, which bounds the memory.


class Blend(BlockValidated):
    """The candidates of a pool, averaged.

    Args:
        folds: The number of blocks.
        by_readings: Whether steps count the readings of the target, which may be few among the rows.

    Attributes:
        fits_: For each family with any weight, its fit to all rows or those of its folds.
        names_: [K] the names of their candidates.
        weights_: The weights of the candidates while they are trusted.
        fallback_: Weights among the candidates that follow the level, which replace distrusted ones.
        pace_: The usual rows to a step.
    """

    starts_without_history = True

    fits_: list[list[Family]]
    names_: list[str]
    weights_: Weights
    fallback_: Weights
    trust_: Trust
    pace_: float

    def __init__(self, folds: int, by_readings: bool = False) -> None:
        self.folds = folds
        self.by_readings = by_readings

    @property
    def models(self) -> list[Family]:
        return [fit for fits in self.fits_ for fit in fits]

    @property
    def memory(self) -> int:
        needs = np.concatenate([np.max([fit.needs_ for fit in fits], 0) for fits in self.fits_])
        return max(1, int(needs[self.weights_.table_[:, :-1].max((1, 2)) >= _WEIGHT_TO_MISS].max(initial=1)))

    @property
    def least_history(self) -> int:
        return 1

    @property
    def parameters(self) -> int:
        counts = np.concatenate([fits[0].parameters_ for fits in self.fits_])
        return int(counts[self.weights_.table_.any((1, 2))].sum())

    def fit(
        self,
        pool: list[Family],
        healthy: Healthy,
        purpose: Purpose,
        training: Training,
        progress: Callable[[str], None] = lambda line: None,
    ) -> Self:
        """Try the families of `pool`, whose first candidate is the last value, and keep those that help."""
        self._measure(healthy)
        m = len(healthy.sensors)
        steps = [steps_of(run.numpy(), m, self.by_readings) for run in healthy.runs]
        gaps = np.concatenate([np.diff(rows) for rows in steps])
        self.pace_ = float(np.median(gaps)) if len(gaps) else 1.0
        blocks = self._blocks(sum(map(len, steps)))
        warm_up = max(purpose.seasons, default=0) + _WARM_UP
        stretches = plan_trials(healthy, blocks, purpose.horizon, warm_up, self.by_readings)
        whole = TrainingSet(healthy, purpose, training, self.by_readings)
        validation = CrossValidation(whole, steps, blocks, stretches, self.extremes_)
        for number, family in enumerate(pool, 1):
            progress(f"Candidates {number} of {len(pool)}: {family.title}")
            validation.add(family)
        self.weights_ = validation.weights()
        self.fallback_ = validation.weights(fallback=True)
        self._calibrate_on(validation, healthy.sensors, purpose.horizon)

        is_used = (self.weights_.table_ + self.fallback_.table_).any((1, 2))
        is_used[0] = True  # The last value is the last resort.
        self._keep(validation, is_used)
        follows = np.concatenate([fits[0].follows_level for fits in self.fits_])
        self.trust_ = Trust().fit(healthy.rows()[:, :m].numpy(), validation.usual_errors()[is_used], follows)
        return self

    def _keep(self, validation: CrossValidation, is_used: np.ndarray) -> None:
        """Make the final fits of the candidates that are used [K], and forget the others."""
        self.fits_ = []
        ends = np.cumsum([len(tried.family.names) for tried in validation.kept])
        for tried, is_member_used in zip(validation.kept, np.split(is_used, ends[:-1]), strict=True):
            if is_member_used.any():
                self.fits_.append(validation.final_fits(tried))
                for fit in self.fits_[-1]:
                    fit.retain(is_member_used)
        self.names_ = [name for fits in self.fits_ for name in fits[0].names]
        for weights in (self.weights_, self.fallback_):
            weights.table_ = weights.table_[is_used]

    def shares(self, targets: list[str], horizon: int) -> dict[str, dict[str, dict[str, float]]]:
        """The candidates that have weight, the heaviest first, by target and use."""
        uses = {
            "one_step": [1],
            "horizon": range(1, horizon + 1),
            "free_run": [2**40],
            "no_history": [np.inf],
        }
        shares: dict[str, dict[str, dict[str, float]]] = {target: {} for target in targets}
        for use, steps in uses.items():
            weights = self.weights_(np.tile(np.array(steps, dtype=float)[:, None], len(targets))).mean(1)
            for target, own in zip(targets, weights.T, strict=True):
                order = np.argsort(-own)
                shares[target][use] = {self.names_[k]: round(float(own[k]), 3) for k in order if own[k] > 0}
        return shares

    def at(self, run: np.ndarray, origins: np.ndarray, leads: np.ndarray) -> np.ndarray:
        """The forecasts [B, H, m] that `Family.predict` describes. The inputs may have gaps."""
        run = bridged(run, len(self.mean_))
        trust = self._trust(run, origins)
        size = max(1, _MOST_VALUES // leads.shape[1])
        blocks = [slice(first, first + size) for first in range(0, len(origins), size)]
        return np.concatenate([self._average(run, origins[b], leads[b], trust[:, b]) for b in blocks])

    def steps(self, run: np.ndarray, origins: np.ndarray, leads: np.ndarray) -> np.ndarray:
        """How many steps each forecast lies after its target's last reading; infinite if none.

        Shape: [B, H, m].
        """
        read_at = np.where(np.isfinite(run[:, : len(self.mean_)]), np.arange(len(run))[:, None], -np.inf)
        last = np.maximum.accumulate(np.vstack([np.full_like(self.mean_, -np.inf), read_at]))[origins]
        return np.ceil(((origins[:, None] + leads)[..., None] - last[:, None]) / self.pace_)

    def _forecast(self, run: Tensor, origins: Tensor, steps: int) -> np.ndarray:
        starts = origins.numpy()
        return self.at(run.numpy(), starts, np.minimum(np.arange(steps), len(run) - 1 - starts[:, None]))

    def _widening(self, run: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """A factor [B, 1, m], above 1 where the latest one-step errors exceed those of the held-out rows."""
        factors = np.ones((len(origins), 1, len(self.mean_)))
        for j in range(len(self.mean_)):
            rows, known, recent = _recent(run[:, j], origins, _READINGS_FOR_WIDTH)
            if len(recent):
                next_row = np.zeros((len(recent), 1), dtype=int)
                ahead = self.at(run, rows[recent], next_row)[:, 0]
                steps = self.steps(run, rows[recent], next_row)[:, 0, j]
                measured = run[rows[recent]]
                usual = self.intervals_.mean_error(self._conditions(ahead, measured), steps)[:, j]
                sizes = np.full(len(rows), np.nan)
                sizes[recent] = np.abs(measured[:, j] - ahead[:, j]) / usual
                sizes, windows = recent_sizes(sizes, np.ones(1), known, _READINGS_FOR_WIDTH)
                ratios = sizes[windows].mean(1)
                factors[:, 0, j] = 1 + (ratios - 1) * np.interp(ratios, _RATIOS_TO_WIDEN, (0, 1))
        return factors

    def _each(self, run: np.ndarray, origins: np.ndarray, leads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The forecasts of all candidates, and where they are missing for having diverged.

        Shape: [K, B, H, m].
        """
        seen = pd.DataFrame(np.vstack([self.extremes_, run[:, : len(self.mean_)]])).ffill()
        low = seen.cummin().to_numpy()[origins + 1, None]
        high = seen.cummax().to_numpy()[origins + 1, None]
        forecasts = []
        diverged = []
        for fits in self.fits_:
            each = np.stack([fit.predict(run, origins, leads) for fit in fits])
            is_far = np.stack([fit.has_diverged(own, low, high) for fit, own in zip(fits, each, strict=True)])
            forecasts.append(_mean_of_sound(np.where(is_far, np.nan, each)))
            diverged.append(is_far.all(0))
        return np.concatenate(forecasts), np.concatenate(diverged)

    def _trust(self, run: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """The factor on each candidate's weight at each origin. Shape: [K, B, m]."""
        trust = np.ones((len(self.names_), len(origins), len(self.mean_)))
        for j in range(len(self.mean_)):
            rows, known, recent = _recent(run[:, j], origins, RECENT)
            errors = np.full((len(self.names_), len(rows)), np.nan)
            if len(recent):
                ahead = self._each(run, rows[recent], np.zeros((len(recent), 1), dtype=int))[0]
                errors[:, recent] = run[rows[recent], j] - ahead[:, :, 0, j]
            trust[..., j] = self.trust_(j, run[rows, j], errors, known)
        return trust

    def _average(
        self, run: np.ndarray, origins: np.ndarray, leads: np.ndarray, trust: np.ndarray
    ) -> np.ndarray:
        each, has_diverged = self._each(run, origins, leads)
        steps = self.steps(run, origins, leads)
        weights = self.weights_(steps)
        fallback = self.fallback_(steps)
        if ((weights * trust[:, :, None] * has_diverged).sum(0) > 0.5).any():
            warn(
                "The best candidates diverged, so simpler ones take their place and the intervals are too "
                "narrow. Keep the inputs within their training range."
            )
        is_sound = np.isfinite(each)
        weights = weights * is_sound
        fallback = fallback * is_sound * trust[:, :, None]
        fallback[0] += _LAST_RESORT
        # Candidates that have no forecast leave their weight to the rest; distrusted ones, to the fallback.
        weights *= trust[:, :, None] / weights.sum(0).clip(min=_LAST_RESORT)
        weights += (1 - weights.sum(0)) * fallback / fallback.sum(0)
        return (weights * np.where(is_sound, each, 0)).sum(0)

    def _calibrate_on(self, validation: CrossValidation, targets: list[str], horizon: int) -> None:
        m = len(targets)
        pieces = []
        blind_errors = []
        late_errors = []
        # A fold is averaged by the weights of the others, lest its errors flatter the choice.
        weights_by_fold = {fold: validation.weights(without=fold) for fold in validation.folds}
        for near, far, blind in validation.stretches:
            weights = weights_by_fold[near.fold]
            ahead = self._held_out(validation, near, weights)
            free = self._held_out(validation, far, weights)
            unaided = self._held_out(validation, blind, weights)
            last_value = validation.forecasts(near)[0, :, 0]
            diverged = self.diverged(free[0], torch.empty(0, m))
            pieces.append(
                HeldOutForecasts(ahead, near.rows, last_value, free[0], far.rows[0, :, :m], diverged)
            )
            blind_errors.append((blind.rows[..., :m] - unaided)[0])
            late_errors.append(far.rows[..., :m] - free)
        rows_held = sum(stretch.far.length for stretch in validation.stretches)
        self._calibrate(pieces, targets, horizon, rows_held)
        blind_rmse = np.sqrt(np.nanmean(np.square(np.concatenate(blind_errors)), 0))
        for target, rmse in zip(targets, blind_rmse, strict=True):
            self.held_out_[target]["no_history_rmse"] = float(rmse)
        self.intervals_.extend(late_errors, blind_rmse)

    def _held_out(self, validation: CrossValidation, trial: Trial, weights: Weights) -> np.ndarray:
        """The average's forecasts in one trial. Shape: [B, H, m]."""
        shares = weights(np.tile(trial.steps()[:, None], len(self.mean_)))
        average = (shares[:, None] * validation.forecasts(trial)).sum(0)
        return average.clip(min=np.where(self.extremes_[0] >= 0, 0, -np.inf))


def _recent(column: np.ndarray, origins: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """The rows with a reading, how many precede each origin, and which are the last `count` of those."""
    rows = np.flatnonzero(np.isfinite(column[: origins[-1]]))
    known = np.searchsorted(rows, origins)
    recent = np.unique(np.unique(known)[:, None] - np.arange(1, count + 1))
    return rows, known, recent[recent > 0]


def _mean_of_sound(each: np.ndarray) -> np.ndarray:
    """`trimmed_mean`, in which the mean of the others stands in for a missing value."""
    with np.errstate(invalid="ignore"):
        return trimmed_mean(np.where(np.isnan(each), np.nansum(each, 0) / np.isfinite(each).sum(0), each))
