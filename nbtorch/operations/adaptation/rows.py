"""The rows that an adaptation holds, and how they become a record to train on."""

from typing import Self

import numpy as np
import pandas as pd

from nbtorch.data.columns import numeric_values
from nbtorch.data.runs import time_index
from nbtorch.data.selection import SelectionTree
from nbtorch.parts import Part

ORIGINAL = -1
ORDINARY = 0
"""The groups of the first training rows and of later normal ones. Any other group is a period's number."""

# Up to this many dropped rows stay in a run as missing ones, so that slow charts stay full.
_LONGEST_HOLE = 50
_DIRECTIONS = 3  # A tree's cell has 2**n children, so in more directions its cover is crude.
_PIECES = 10
_SHORTEST_PIECE = 100
_GOLDEN = (5**0.5 - 1) / 2


class Rows(Part):
    """Rows in the order in which they were logged.

    Attributes:
        values_: [N, columns] in physical units.
        labels_: [N] each row's time in nanoseconds, or its position in a table without times.
        serials_: [N] rise by one within a run, and leap between runs.
        groups_: [N] where each came from.
    """

    values_: np.ndarray
    labels_: np.ndarray
    serials_: np.ndarray
    groups_: np.ndarray

    @classmethod
    def of(cls, frame: pd.DataFrame, columns: list[str], starts: np.ndarray, after: int) -> Self:
        """A table's rows, with serials above `after`. `starts` marks those that begin a run."""
        rows = cls()
        times = time_index(frame.index)
        rows.values_ = numeric_values(frame, columns)
        rows.labels_ = np.arange(len(frame)) if times is None else times.as_unit("ns").asi8.copy()
        rows.serials_ = after + np.cumsum(np.where(starts, _LONGEST_HOLE + 2, 1))
        rows.groups_ = np.full(len(frame), ORDINARY)
        return rows

    def __len__(self) -> int:
        return len(self.serials_)

    def __getitem__(self, chosen: np.ndarray | slice) -> Self:
        rows = type(self)()
        vars(rows).update({name: array[chosen].copy() for name, array in self.learned().items()})
        return rows

    def __add__(self, other: Self) -> Self:
        rows = type(self)()
        for name, array in self.learned().items():
            setattr(rows, name, np.concatenate([array, getattr(other, name)]))
        return rows[np.argsort(rows.serials_, kind="stable")]

    def keys(self) -> np.ndarray:
        """A key for each row, which is equal for rows with the same label and values."""
        return pd.util.hash_pandas_object(pd.DataFrame(self.values_, self.labels_)).to_numpy().view(np.int64)

    def thinned(self, most: int, stretch: int, conditions: slice, ageing: float) -> Self:
        """Keep at most `most` rows, in whole stretches that cover the `conditions` columns evenly."""
        if len(self) <= most:
            return self
        stretches = pd.DataFrame(self.values_[:, conditions]).groupby(
            [self.serials_ // stretch, self.groups_], sort=False
        )
        number = stretches.ngroup().to_numpy()
        lengths = stretches.size().to_numpy()
        points = _leading_directions(stretches.mean(), pd.DataFrame(self.values_[:, conditions]).std())
        low = points.min(0)
        side = np.ptp(points, axis=0).max() or 1.0
        capacity = max(int(most / lengths.mean()), 2)
        while True:
            tree = SelectionTree(capacity, low, low + side, bits=20, ageing=ageing)
            tree.add(points, np.bincount(number, self.serials_) / lengths)
            if (kept := lengths[tree.numbers()].sum()) <= most or capacity == 2:
                return self[np.isin(number, tree.numbers())]
            capacity = max(int(capacity * most / kept), 2)

    def interleaved(self) -> Self:
        """The rows in an order to train on: each group in up to ten pieces, spread over the whole record.

        A fit holds out the end of its record. In the order of time that would be just what is to be learned.
        """
        places = np.empty(len(self))
        for group in np.unique(self.groups_):
            members = np.flatnonzero(self.groups_ == group)
            count = min(max(len(members) // _SHORTEST_PIECE, 1), _PIECES)
            ranks = np.arange(count)
            if group != ORIGINAL:
                # The newest piece comes early, and those held out lie between learned ones.
                ranks = np.argsort(np.argsort(ranks[::-1] * _GOLDEN % 1))
            places[members] = (ranks[np.arange(len(members)) * count // len(members)] + 0.5) / count
        return self[np.lexsort([self.serials_, self.groups_, places])]

    def table(self, columns: list[str], period: float | None, zone: str | None = None) -> pd.DataFrame:
        """The rows as named runs, each on an even grid of `period` seconds from its first row's label."""
        steps = np.diff(self.serials_, prepend=-np.inf)
        starts = (steps < 1) | (steps > _LONGEST_HOLE + 1)
        positions = np.cumsum(np.where(starts, 1, steps)).astype(int) - 1
        values = np.full((positions[-1] + 1, len(columns)), np.nan)
        values[positions] = self.values_
        grid = np.arange(len(values))
        runs = np.searchsorted(positions[starts], grid, side="right")
        step = 1 if period is None else round(period * 1e9)
        labels = self.labels_[starts][runs - 1] + (grid - positions[starts][runs - 1]) * step
        if period is not None:
            labels = pd.DatetimeIndex(labels, tz=zone)
        return pd.DataFrame(values, pd.MultiIndex.from_arrays([runs, labels], names=["run", None]), columns)


def _leading_directions(means: pd.DataFrame, deviations: pd.Series) -> np.ndarray:
    scaled = ((means - means.mean()) / deviations.where(deviations > 0)).fillna(0).to_numpy()
    if scaled.shape[1] <= _DIRECTIONS:
        return scaled
    return scaled @ np.linalg.svd(scaled, full_matrices=False).Vh[:_DIRECTIONS].T
