"""What the blend needs of its candidates."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from nbtorch.data.healthy import Healthy
from nbtorch.forecasting.ensemble import RANGES_TO_DIVERGE, far_outside
from nbtorch.models.predictor import Purpose
from nbtorch.parts import Part
from nbtorch.training.training import Training


@dataclass(frozen=True)
class TrainingSet:
    """What a family is fitted on.

    Attributes:
        record: Its held-out targets are missing.
        purpose: Its horizon counts readings of the target.
        training: For the networks.
        by_readings: Whether it is for a soft sensor, whose readings may be few among the rows.
    """

    record: Healthy
    purpose: Purpose
    training: Training
    by_readings: bool = False

    @property
    def targets(self) -> int:
        """The number of targets, which are the first columns of each run."""
        return len(self.record.sensors)

    @property
    def runs(self) -> list[np.ndarray]:
        """Each [T, targets + inputs]."""
        return [run.numpy() for run in self.record.runs]


class Family(Part):
    """K candidates that share one fit.

    Attributes:
        needs_: [K] the rows of history below which each gives no forecast.
        parameters_: [K] the number of fitted parameters behind each.
    """

    needs_: list[int]
    parameters_: list[int]

    title: str

    @property
    def names(self) -> list[str]:
        """The name of each candidate, as reports show it."""
        raise NotImplementedError

    @property
    def follows_level(self) -> list[bool]:
        """Whether each candidate stays at a new level, rather than going back to the mean of training."""
        raise NotImplementedError

    @property
    def is_network(self) -> bool:
        """Whether a fit is slow and depends on its seed. The fits of the folds are then kept and averaged."""
        raise NotImplementedError

    def fit(self, given: TrainingSet) -> Self:
        """Learn, or raise a `DataError` if the record is too short. Torch is already seeded."""
        raise NotImplementedError

    def predict(self, run: np.ndarray, origins: np.ndarray, leads: np.ndarray) -> np.ndarray:
        """The forecasts [K, B, H, m]; NaN where a candidate has none.

        Args:
            run: [T, targets + inputs], whose inputs are complete.
            origins: [B] ascending. A forecast reads the targets before that row only; 0 reads none.
            leads: [B, H] the rows to forecast, counted from the origin, and all within the run.
        """
        raise NotImplementedError

    def retain(self, is_used: np.ndarray) -> None:
        """Forget the candidates that are not used, of which there must be one."""

    def has_diverged(self, forecasts: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """True from the step at which each of `predict`'s forecasts is far from the targets seen."""
        # A network knows nothing of what lies outside its training, unless it predicts changes.
        ranges = 1 if self.is_network and not any(self.follows_level) else RANGES_TO_DIVERGE
        return np.logical_or.accumulate(far_outside(forecasts, low, high, ranges), 2)

    @property
    def memory(self) -> int:
        """The rows of history with which all candidates forecast."""
        return max(self.needs_)

    def summary(self) -> dict[str, Any]:
        """Plain facts about the fit."""
        return {"candidates": self.names}


def geometric(first: int, last: int, ratio: float) -> list[int]:
    """Whole numbers from `first` to at most `last`, each about `ratio` times the one before."""
    numbers = [first]
    while (following := max(numbers[-1] + 1, round(numbers[-1] * ratio))) <= last:
        numbers.append(following)
    return numbers


def window_means(values: np.ndarray, edges: list[int], rows: np.ndarray) -> np.ndarray:
    """The means of `values` [T, ...] from each lag in `edges` to just before the next.

    Shape: [rows, windows, ...].

    Rows before the first count as equal to it.
    """
    lags = np.array(edges)
    moves = values - values[0]
    totals = np.concatenate([np.zeros_like(moves[:1]), moves.cumsum(0)])
    sums = -np.diff(totals[(rows[:, None] + 1 - lags).clip(min=0)], axis=1)
    return values[0] + sums / np.diff(lags).reshape(-1, *[1] * (values.ndim - 1))
