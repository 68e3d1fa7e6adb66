"""Batches that follow one course: each reading is judged against the same moment of the healthy ones.

A batch that holds 9 degrees too low shows only readings that healthy batches pass through while they heat up.
So the mean course is taken away, and what is left is scaled down where the batches differ, as they do when
a phase ends early or late. With `a` the rows since the batch began,

    feature = level + (reading - mean[a]) / widening[a],     widening[a] = max(1, spread[a] / usual spread)

Where the batches agree, a deviation keeps the sensor's own units.
"""

from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nbtorch.parts import Module

FEWEST_BATCHES = 10  # With fewer, a new batch lies well further from their mean than they do.
_BATCHES_AT_AN_AGE = 4  # The course ends where fewer are still running.
_TIMING = 0.05  # A phase may end this share of the course earlier or later than in any healthy batch.
_USUAL_SPREADS = 2  # About 95 % of the healthy batches lie within so many.
_EXPLAINED = 0.8  # A share of a sensor's variance. Runs of a continuous plant share far less.


def follow_one_course(values: np.ndarray, ages: np.ndarray) -> bool:
    """Whether the age of its run [T] says most of what some sensor [T, n] reads."""
    table = pd.DataFrame(values)
    return bool((table.groupby(ages).var().mean() < (1 - _EXPLAINED) * table.var()).any())


class BatchProfile(Module):
    """The course of the healthy batches, for some of the columns."""

    columns_: Tensor
    levels_: Tensor
    spreads_: Tensor  # Where the batches agree.
    means_: Tensor  # [ages, columns], as is `widening_`.
    widening_: Tensor

    def fit(self, readings: np.ndarray, ages: np.ndarray, columns: list[int]) -> Self:
        """Learn from readings [T, n], whose batches are `ages` [T] rows old."""
        table = pd.DataFrame(readings[:, columns])
        by_age = table.groupby(ages)
        course = np.arange(by_age.size().loc[lambda rows: rows >= _BATCHES_AT_AN_AGE].index.max() + 1)
        means = by_age.mean().reindex(course).interpolate(limit_direction="both").fillna(0.0)
        window = 2 * max(2, round(_TIMING * len(course))) + 1
        spreads = by_age.std().reindex(course).rolling(window, min_periods=1, center=True).max()
        usual = spreads.where(spreads > 0).quantile(0.25)
        self.columns_ = torch.tensor(columns, dtype=torch.int64)
        learned = means.mean(), usual.fillna(0.0), means, (spreads / usual).clip(1).fillna(1.0)
        self.levels_, self.spreads_, self.means_, self.widening_ = (
            torch.tensor(own.to_numpy()) for own in learned
        )
        return self

    def outlasted(self, ages: Tensor) -> Tensor:
        """Which rows [T] lie beyond the end of the course."""
        return ages >= len(self.means_)

    def features(self, readings: Tensor, ages: Tensor) -> Tensor:
        """The profile's features [T, columns] for readings [T, n]."""
        at = self._place(ages)
        return self.levels_ + (readings[:, self.columns_] - self.means_[at]) / self.widening_[at]

    def expected(self, readings: Tensor, ages: Tensor) -> Tensor:
        """The course or, where healthy batches differ, the nearest of their usual readings.

        Shape: [T, columns].
        """
        at = self._place(ages)
        course = self.means_[at]
        slack = _USUAL_SPREADS * self.spreads_ * (self.widening_[at] - 1)
        return course + (readings[:, self.columns_] - course).nan_to_num().clamp(-slack, slack)

    def _place(self, ages: Tensor) -> Tensor:
        return ages.long().clamp(max=len(self.means_) - 1)
