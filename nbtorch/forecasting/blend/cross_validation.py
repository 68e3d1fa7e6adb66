"""Fitting each family without each block, and keeping its forecasts of that block."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch

from nbtorch.errors import DataError, TrainingError
from nbtorch.forecasting.blend.family import Family, TrainingSet
from nbtorch.forecasting.blend.trials import StretchTrials, Trial
from nbtorch.forecasting.blend.weights import Weights, band_of, error_products
from nbtorch.forecasting.ensemble import unseen_inputs
from nbtorch.training.training import Training

_EPOCHS = 40  # Levenberg-Marquardt steps. Averaging the fits gains more than polishing each.
_ROWS_TO_JUDGE_BY_ONE = 4000  # One block then tells whether a network is worth the others; else two do.
_WEIGHT_TO_GO_ON = 0.2  # A smaller share changes the error by about 1 %.
_NETWORK_STARTS = 2  # If a network diverges twice, the structure is at fault and not the start.


@dataclass
class TriedFamily:
    """A family, those of its fits that did not diverge, and its forecasts [K, B, H, m] in each trial."""

    family: Family
    fits: list[Family] = field(default_factory=list)
    forecasts: dict[Trial, np.ndarray] = field(default_factory=dict)


@dataclass
class CrossValidation:
    """The families that have been tried on a record. The very first candidate is the last value.

    Attributes:
        whole: The record with no block held out.
        steps: The rows of each run that count as steps.
        blocks: The steps at which each held-out block starts and stops.
        stretches: The forecasts to make there.
        extremes: [2, m] the least and greatest value of each target.
        kept: The families that could be fitted and showed some use.
    """

    whole: TrainingSet
    steps: list[np.ndarray]
    blocks: list[tuple[int, int]]
    stretches: list[StretchTrials]
    extremes: np.ndarray
    kept: list[TriedFamily] = field(default_factory=list)
    _products_by_family_and_fold: dict[tuple[str, int], np.ndarray] = field(default_factory=dict)

    @property
    def folds(self) -> list[int]:
        """The blocks that have trials, the latest first, as it is the most like what is to come."""
        return sorted({stretch.near.fold for stretch in self.stretches}, reverse=True)

    def add(self, family: Family) -> None:
        """Try a family. It is left out if it cannot be fitted, always diverges, or soon shows no use."""
        tried = TriedFamily(family)
        folds_to_judge_by = 2 if len(self.whole.record) < _ROWS_TO_JUDGE_BY_ONE else 1
        for count, fold in enumerate(self.folds, start=1):
            try:
                self._try(tried, fold)
            except (DataError, TrainingError):
                if not self.kept:
                    raise
                return
            if family.is_network and count == folds_to_judge_by and not self._is_promising(tried):
                return
        if tried.fits:
            self.kept.append(tried)

    def forecasts(self, trial: Trial, among: list[TriedFamily] | None = None) -> np.ndarray:
        """All forecasts [K, B, H, m] of one trial.

        The last value replaces any that is missing or diverged.
        """
        each = np.concatenate([tried.forecasts[trial] for tried in among or self.kept])
        return np.where(np.isnan(each), each[0], each)

    def weights(
        self, among: list[TriedFamily] | None = None, without: int | None = None, fallback: bool = False
    ) -> Weights:
        """Weigh the candidates by the trials that the last of the families has made.

        Args:
            among: The families; by default, those that were kept.
            without: A fold whose trials have no say, unless it is the only one.
            fallback: Whether only the candidates that follow the level may have weight.
        """
        among = among or self.kept
        folds = {trial.fold for trial in among[-1].forecasts}
        if folds != {without}:
            folds = folds - {without}
        products = np.sum([self._products(among, fold) for fold in folds], 0)
        follows_level = np.concatenate([tried.family.follows_level for tried in among])
        runs = zip(self.whole.runs, self.steps, strict=True)
        readings = np.concatenate([run[steps, : self.whole.targets] for run, steps in runs])
        return Weights().fit(products, follows_level, readings, follows_level if fallback else None)

    def usual_errors(self) -> np.ndarray:
        """The mean absolute errors one step ahead. Shape: [K, m]."""
        errors = [self._errors(stretch.near, self.kept)[:, :, 0] for stretch in self.stretches]
        return np.nanmean(np.abs(np.concatenate(errors, 1)), 1)

    def final_fits(self, tried: TriedFamily) -> list[Family]:
        """What will forecast for a family: a network's folds, or else one fit to all rows."""
        if tried.family.is_network:
            return tried.fits
        return [_fit(tried.family, self.whole, seed_offset=0)]

    def _trials(self, fold: int) -> list[Trial]:
        return [trial for stretch in self.stretches for trial in stretch if trial.fold == fold]

    def _errors(self, trial: Trial, among: list[TriedFamily]) -> np.ndarray:
        """The errors of all candidates in one trial. Shape: [K, B, H, m]."""
        return trial.rows[..., : self.whole.targets] - self.forecasts(trial, among)

    def _try(self, tried: TriedFamily, fold: int) -> None:
        """Fit without one block. A network that diverges there gets a second start, and is then dropped."""
        given = self._without_block(fold)
        starts = _NETWORK_STARTS if tried.family.is_network else 1
        for start in range(starts):
            fit = _fit(tried.family, given, seed_offset=1000 * fold + 100 * start)
            has_ever_diverged = False
            for trial in self._trials(fold):
                forecasts = fit.predict(trial.run, trial.origins, trial.leads)
                has_diverged = fit.has_diverged(forecasts, *self.extremes)
                tried.forecasts[trial] = np.where(has_diverged, np.nan, forecasts)
                has_ever_diverged |= bool(has_diverged.any())
            if not (fit.is_network and has_ever_diverged):
                tried.fits.append(fit)
                return

    def _is_promising(self, tried: TriedFamily) -> bool:
        table = self.weights([*self.kept, tried]).table_
        family_weights = table[-len(tried.family.names) :].sum(0)
        return bool(family_weights.max() >= _WEIGHT_TO_GO_ON)

    def _products(self, among: list[TriedFamily], fold: int) -> np.ndarray:
        """The `error_products` of one fold's trials."""
        key = (among[-1].family.title, fold)
        if key not in self._products_by_family_and_fold:
            longest = max(trial.length for stretch in self.stretches for trial in stretch)
            band_count = int(band_of(np.array(longest))) + 2  # From band 0, and one for no history.
            total = np.zeros(())
            for trial in self._trials(fold):
                errors = self._errors(trial, among)
                errors = errors.reshape(len(errors), -1, self.whole.targets)
                bands = trial.bands(band_count).ravel()
                total = total + error_products(errors, bands, trial.stretches.ravel(), band_count)
            self._products_by_family_and_fold[key] = total
        return self._products_by_family_and_fold[key]

    def _without_block(self, fold: int) -> TrainingSet:
        """The record with its targets missing in one block."""
        record = self.whole.record
        start, stop = self.blocks[fold]
        masked_runs = []
        seen_runs = []
        offset = 0
        for run, steps in zip(record.runs, self.steps, strict=True):
            is_held = torch.zeros(len(run), dtype=torch.bool)
            is_held[steps[max(start - offset, 0) : max(stop - offset, 0)]] = True
            masked = run.clone()
            masked[is_held, : self.whole.targets] = torch.nan
            masked_runs.append(masked)
            seen_runs.append(run[~is_held])
            offset += len(steps)
        unseen = unseen_inputs(replace(record, runs=seen_runs), record)
        purpose = replace(self.whole.purpose, unseen=unseen)
        return replace(self.whole, record=replace(record, runs=masked_runs), purpose=purpose)


def _fit(family: Family, given: TrainingSet, seed_offset: int) -> Family:
    training = _quiet_and_brief(given.training, seed_offset)
    with training.seeded():
        return family.clone().fit(replace(given, training=training.named(family.title)))


def _quiet_and_brief(training: Training, seed_offset: int) -> Training:
    training = training.clone(seed=training.seed + seed_offset, progress=False)
    if training.max_epochs is None and training.optimizer in (None, "lm"):
        return training.clone(max_epochs=_EPOCHS)
    return training
