"""The healthy record that a model learns from, and how it is split in time."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from nbtorch.errors import DataError


@dataclass(frozen=True)
class Healthy:
    """Unbroken runs of healthy operation, in time order.

    Attributes:
        runs: Each [T, sensors + inputs], float64 in physical units, NaN where missing.
        sensors: Names of the first columns, which are judged.
        inputs: Names of the last columns: the operating conditions, which only explain.
    """

    runs: list[Tensor]
    sensors: list[str]
    inputs: list[str]

    def __len__(self) -> int:
        return sum(len(run) for run in self.runs)

    def rows(self) -> Tensor:
        """All runs end to end. Take lags from `runs`, never from this."""
        return torch.cat(self.runs)

    def between(self, start: int, stop: int) -> Self:
        """Rows `start` to `stop` of the record, counted across runs."""
        runs = []
        offset = 0
        for run in self.runs:
            runs.append(run[max(start - offset, 0) : max(stop - offset, 0)])
            offset += len(run)
        return replace(self, runs=[run for run in runs if len(run)])

    def without(self, periods: Iterable[tuple[int, int]]) -> Self:
        """The record with no readings from the first to the last row of each period."""
        rows = self.rows()
        for first, last in periods:
            rows[first : last + 1] = torch.nan
        return replace(self, runs=list(rows.split([len(run) for run in self.runs])))

    def split(self, later_share: float) -> tuple[Self, Self]:
        """The earlier and the later part of the record."""
        cut = round(len(self) * (1 - later_share))
        if not 0 < cut < len(self):
            raise DataError(f"{len(self)} rows are too few to hold some out. Train on a longer record.")
        return self.between(0, cut), self.between(cut, len(self))
