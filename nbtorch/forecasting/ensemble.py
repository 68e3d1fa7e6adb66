"""Several fits of one model, each blind to one block of the record.

Their average forecasts better than any one of them, every row serves in training, and each block gives
errors that its model never saw: the measure of accuracy, and the material of the intervals. The average
leaves out the highest and the lowest quarter, so that one fit that runs wild does not take the rest along.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import compress, pairwise
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nbtorch.data.healthy import Healthy
from nbtorch.errors import DataError, counted, warn
from nbtorch.forecasting.intervals import Intervals
from nbtorch.forecasting.wild_readings import WildReadings
from nbtorch.metrics.forecast import score_forecast
from nbtorch.models.predictor import Predictor, Purpose
from nbtorch.parts import Part
from nbtorch.training.training import Training

RANGES_TO_DIVERGE = 5
"""A forecast this many ranges outside all targets seen is no extrapolation of them."""

_HELD_BY_ONE_FOLD = 0.2
_FEWEST_STEPS = 100
_MOST_ORIGINS = 4000
_MOST_ERRORS = 400_000
_FEW_MOVES = 5
_TRIES = 3  # Seeds for a fold that explodes. If all fail, the structure is at fault and not the start.


class HeldOutForecasts(NamedTuple):
    """Forecasts of rows that their model never saw.

    Attributes:
        forecast: [B, steps, m] from many origins.
        rows: [B, steps, columns] the rows forecast.
        naive: [B, m] the last reading before each origin.
        simulated: [N, m] free runs.
        measured: [N, m] the targets there.
        diverged: [N] whether the free run had diverged.
    """

    forecast: np.ndarray
    rows: np.ndarray
    naive: np.ndarray
    simulated: np.ndarray
    measured: np.ndarray
    diverged: np.ndarray


class BlockValidated(Part):
    """Forecasts with intervals, both judged on held-out blocks. Runs are tensors [T, targets + inputs].

    Attributes:
        held_out_: For each target, the root mean square errors on the held-out blocks.
        mean_: [m] of the training targets.
        extremes_: [2, m] their least and greatest values.
        wild_: Tells the readings that a forecast must not start from. Version 1.0 stored none.
        never_negative_: [m] whether each target has kept at or above zero. Likewise.
    """

    starts_without_history: ClassVar[bool] = False
    """Whether it can forecast from no reading at all. Otherwise the training means stand in for a history."""

    folds: int
    intervals_: Intervals
    held_out_: dict[str, dict[str, Any]]
    mean_: np.ndarray
    extremes_: np.ndarray
    wild_: WildReadings | None = None
    never_negative_: np.ndarray | None = None

    @property
    def models(self) -> list[Any]:
        """The fitted models."""
        raise NotImplementedError

    @property
    def memory(self) -> int:
        """The rows of history that a forecast reads."""
        return max(1, *(model.memory for model in self.models))

    @property
    def least_history(self) -> int:
        """The rows without which there is no forecast."""
        return self.memory

    @property
    def parameters(self) -> int:
        """How many values were fitted, counting the folds of a model once."""
        raise NotImplementedError

    def look_ahead(self, run: Tensor, origins: Tensor, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The forecasts [B, steps, m] and the rows [B, steps, columns] forecast; NaN past the end."""
        history = self.history(run)
        forecast = self._forecast(history, origins, steps).clip(min=self.floor(history, origins))
        is_inside = origins.numpy()[:, None] + np.arange(steps) < len(run)
        return np.where(is_inside[..., None], forecast, np.nan), _rows_ahead(run, origins, steps)

    def history(self, run: Tensor) -> Tensor:
        """A run as the forecasts read it: without its wild readings."""
        return run if self.wild_ is None else torch.from_numpy(self.wild_.hidden(run.numpy()))

    def floor(self, history: Tensor, origins: Tensor) -> np.ndarray:
        """The least forecast [B, 1, m]: zero for a target that was never negative before the origin."""
        if self.never_negative_ is None:
            return np.full((len(origins), 1, len(self.mean_)), -np.inf)
        negatives = np.vstack([~self.never_negative_, history[:, : len(self.mean_)].numpy() < 0]).cumsum(0)
        return np.where(negatives[origins.numpy(), None], -np.inf, 0.0)

    def interval(  # noqa: PLR0913 (all are needed for one interval)
        self,
        run: Tensor,
        origins: Tensor,
        forecast: np.ndarray,
        rows: np.ndarray,
        coverage: float,
        steps: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper edges for what `look_ahead` returned. `Intervals` describes `steps`."""
        history = self.history(run)
        edges = self.intervals_(forecast, self._conditions(forecast, rows), coverage, steps)
        widening = self._widening(history.numpy(), origins.numpy())
        lower, upper = (edge + (widening - 1) * (edge - forecast) for edge in edges)
        return lower.clip(min=self.floor(history, origins)), upper

    def diverged(self, forecast: np.ndarray, history: Tensor) -> np.ndarray:
        """Flag a forecast's steps [..., steps] from the first that lies far beyond anything seen before."""
        seen = np.vstack([self.extremes_, history[:, : len(self.mean_)].numpy()])
        is_far = far_outside(forecast, np.nanmin(seen, 0), np.nanmax(seen, 0))
        return np.logical_or.accumulate(is_far.any(-1), -1)

    def _forecast(self, run: Tensor, origins: Tensor, steps: int) -> np.ndarray:
        raise NotImplementedError

    def _widening(self, run: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """The factor by which the history before each origin widens its intervals."""
        return np.ones(1)

    def _measure(self, healthy: Healthy) -> None:
        targets = healthy.rows()[:, : len(healthy.sensors)].numpy()
        self.mean_ = np.nanmean(targets, 0)
        self.extremes_ = np.nanquantile(targets, [0, 1], axis=0)
        self.wild_ = WildReadings().fit(targets)
        self.never_negative_ = self.extremes_[0] >= 0

    def _blocks(self, rows: int) -> list[tuple[int, int]]:
        """Where each held-out block starts and stops. A single fold holds out the last fifth."""
        shares = np.linspace(0, 1, self.folds + 1) if self.folds > 1 else np.array([1 - _HELD_BY_ONE_FOLD, 1])
        return list(pairwise((shares * rows).round().astype(int).tolist()))

    def _calibrate(
        self, pieces: list[HeldOutForecasts], targets: list[str], horizon: int, rows_held: int
    ) -> None:
        forecast, rows, naive, simulated, measured, diverged = map(np.concatenate, zip(*pieces, strict=True))
        observed = rows[..., : len(targets)]
        self.intervals_ = Intervals().fit(
            observed - forecast, self._conditions(forecast, rows), rows_held / horizon
        )
        ahead = forecast[:, :horizon]
        pairs = {
            "one_step_rmse": (forecast[:, 0], observed[:, 0]),
            "naive_one_step_rmse": (np.where(np.isnan(forecast[:, 0]), np.nan, naive), observed[:, 0]),
            "horizon_rmse": (ahead, observed[:, :horizon]),
            "naive_horizon_rmse": (np.where(np.isnan(ahead), np.nan, naive[:, None]), observed[:, :horizon]),
            "free_run_rmse": (simulated, measured),
            "mean_rmse": (np.where(np.isnan(simulated), np.nan, self.mean_), measured),
        }
        self.held_out_ = {
            target: {name: score_forecast(a[..., j], b[..., j])["rmse"] for name, (a, b) in pairs.items()}
            | {"free_run_diverged": bool(diverged.any())}
            for j, target in enumerate(targets)
        }

    def _conditions(self, forecast: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """What the spread of an error may depend on: the level forecast, its square, and the inputs."""
        level = forecast.clip(*self.extremes_) - self.mean_
        return np.concatenate([level, level**2, rows[..., len(self.mean_) :]], -1)


class Ensemble(BlockValidated):
    """The average forecast of one model's folds.

    Attributes:
        members_: The fitted models.
    """

    members_: list[Predictor]

    def __init__(self, model: Predictor, folds: int) -> None:
        self.model = model
        self.folds = folds

    @property
    def models(self) -> list[Predictor]:
        return self.members_

    @property
    def parameters(self) -> int:
        return max(sum(values.numel() for values in member.parameters()) for member in self.members_)

    def fit(
        self,
        healthy: Healthy,
        purpose: Purpose,
        training: Training,
        progress: Callable[[str], None] = lambda line: None,
    ) -> Self:
        """Fit the model once without each block. A fit that explodes there is repeated, then dropped."""
        self._measure(healthy)
        fits = []
        for number, (start, stop) in enumerate(blocks := self._blocks(len(healthy))):
            progress(f"Fold {number + 1} of {len(blocks)}")
            fits.append(self._fit_fold(healthy, purpose, training, number, start, stop))
        if 0 < (dropped := sum(explodes for *_, explodes in fits)) < len(fits):
            warn(f"{counted(dropped, 'fold')} of {len(fits)} diverged on held-out rows, and so had no part.")
            fits = [fit for fit in fits if not fit[-1]]
        self.members_ = [member for member, *_ in fits]
        held_out = [(member, *piece) for member, pieces, _ in fits for piece in pieces]
        if not held_out:
            raise DataError("No held-out run is longer than the model's lags. Train on longer unbroken runs.")
        lengths = [len(run) - first for _, run, first in held_out]
        steps, share = effort(lengths, purpose.horizon)
        random = np.random.default_rng(0)
        m = len(healthy.sensors)
        pieces = []
        for (member, run, first), length in zip(held_out, lengths, strict=True):
            count = min(length, round(share * length) + 1)
            origins = torch.from_numpy(first + np.sort(random.choice(length, count, replace=False)))
            ahead = _averaged([member], run, origins, steps), _rows_ahead(run, origins, steps)
            simulated = _averaged([member], run, torch.tensor([first]), length)[0]
            free_run = simulated, run[first:, :m].numpy(), self.diverged(simulated, run[:first])
            pieces.append(HeldOutForecasts(*ahead, last_known(run, origins, m), *free_run))
        self._calibrate(pieces, healthy.sensors, purpose.horizon, sum(lengths))
        if not any(member.has_feedback for member in self.members_):
            self.intervals_.growth_ = 0.0
        return self

    def _forecast(self, run: Tensor, origins: Tensor, steps: int) -> np.ndarray:
        return _averaged(self.members_, run, origins, steps)

    def _fit_fold(  # noqa: PLR0913 (a fold is its number and its two ends)
        self, healthy: Healthy, purpose: Purpose, training: Training, number: int, start: int, stop: int
    ) -> tuple[Predictor, list[tuple[Tensor, int]], bool]:
        """The model, its held-out runs with their first origins, and whether it diverges on them."""
        seen = replace(
            healthy, runs=healthy.between(0, start).runs + healthy.between(stop, len(healthy)).runs
        )
        for attempt in range(_TRIES):
            own = training.clone(seed=training.seed + attempt) if attempt else training
            with own.seeded(number):
                member = self.model.tailored(seen, replace(purpose, unseen=unseen_inputs(seen, healthy)))
                member.learn(seen, own)
            pieces = list(_block(healthy, start, stop, max(member.eval().memory, 1)))
            explodes = False
            for run, first in pieces:
                # Without inputs there is nothing to simulate, so only the horizon counts.
                steps = len(run) - first if len(healthy.inputs) > len(purpose.calendar) else purpose.horizon
                free_run = _averaged([member], run, torch.tensor([first]), steps)
                explodes |= bool(self.diverged(free_run, run[:first]).any())
            if not explodes:
                break
        return member, pieces, explodes


def effort(lengths: list[int], horizon: int) -> tuple[int, float]:
    """How many steps to try in held-out stretches of these lengths, and from what share of their rows."""
    steps = min(max(2 * horizon, _FEWEST_STEPS), max(lengths))
    if steps < horizon:
        warn(f"The held-out blocks are too short to try {horizon} steps; errors are measured to {steps}.")
    return steps, min(_MOST_ORIGINS, max(_MOST_ERRORS // steps, 200)) / sum(lengths)


def far_outside(
    forecast: np.ndarray, low: np.ndarray, high: np.ndarray, ranges: float = RANGES_TO_DIVERGE
) -> np.ndarray:
    """Whether each value has diverged from targets that lay between `low` and `high`."""
    margin = ranges * np.where(high > low, high - low, 1 + np.abs(high))
    return (forecast < low - margin) | (forecast > high + margin)


def last_known(run: Tensor, origins: Tensor, m: int) -> np.ndarray:
    """The last reading of each target before each origin: the naive forecast. Shape: [B, m]."""
    return pd.DataFrame(run[:, :m].numpy()).ffill().to_numpy()[origins.numpy() - 1]


def trimmed_mean(each: np.ndarray) -> np.ndarray:
    """Down the first axis, without the highest and the lowest quarter."""
    trimmed = len(each) // 4
    return (np.sort(each, 0)[trimmed:-trimmed] if trimmed else each).mean(0)


def unseen_inputs(part: Healthy, whole: Healthy) -> tuple[str, ...]:
    """Name the inputs that leave their usual value in only a few rows of `part`, and in many more of `whole`.

    Their effect cannot be estimated from so few rows.
    """
    inputs_in_part = part.rows()[:, len(whole.sensors) :]
    inputs_in_whole = whole.rows()[:, len(whole.sensors) :]
    usual = inputs_in_part.nanmedian(0).values
    moves_in_part = ((inputs_in_part - usual).abs() > 0).sum(0)
    moves_in_whole = ((inputs_in_whole - usual).abs() > 0).sum(0)
    is_unseen = (moves_in_part < _FEW_MOVES) & (_FEW_MOVES * moves_in_part < moves_in_whole)
    return tuple(compress(whole.inputs, is_unseen.tolist()))


def _block(healthy: Healthy, start: int, stop: int, memory: int) -> Iterator[tuple[Tensor, int]]:
    """Each run that reaches into rows `start` to `stop` of the record, cut there, and its first origin."""
    offset = 0
    for run in healthy.runs:
        first = max(start - offset, memory)
        end = min(stop - offset, len(run))
        if first < end:
            yield run[:end], first
        offset += len(run)


def _padded(run: Tensor, origins: Tensor, steps: int) -> Tensor:
    overhang = max(int(origins.max()) + steps - len(run), 0)
    return torch.cat([run, run.new_full((overhang, run.shape[1]), np.nan)])


def _rows_ahead(run: Tensor, origins: Tensor, steps: int) -> np.ndarray:
    return _padded(run, origins, steps).numpy().take(origins.numpy()[:, None] + np.arange(steps), 0)


@torch.no_grad()
def _averaged(models: list[Predictor], run: Tensor, origins: Tensor, steps: int) -> np.ndarray:
    padded = _padded(run, origins, steps)
    each = np.stack([model.predict(padded, origins, steps).numpy() for model in models])
    rows = origins.numpy()[:, None] + np.arange(steps)
    return np.where(rows[..., None] < len(run), trimmed_mean(each), np.nan)
