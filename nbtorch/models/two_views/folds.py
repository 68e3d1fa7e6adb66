"""A healthy record cut into contiguous folds, and scored a bounded piece at a time."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from nbtorch.data.healthy import Healthy
from nbtorch.errors import DataError
from nbtorch.models.two_views.equations import Regressions
from nbtorch.models.two_views.scoring import Views, advance, initial_memory
from nbtorch.numerics.kernels import as_arrays

FOLDS = 5

# A fit then stays within about 3.5 GB.
_MOST_CELLS = 14_000_000
_MOST_ROWS = 300_000
_STRETCHES = 40  # Enough to meet every season of a huge record, and each is still long.
_CELLS_AT_ONCE = 100_000  # The features of a piece stay in the processor's cache.
_FEWEST_COMPLETE = 0.3  # If a smaller share of the rows is complete, rows with holes are fitted too.


def stretches(healthy: Healthy) -> list[tuple[int, Tensor]]:
    """The runs, each after its first row's position; of a huge record, stretches spread evenly over it."""
    total = len(healthy)
    affordable = min(_MOST_ROWS, _MOST_CELLS // healthy.runs[0].shape[1])
    starts = torch.linspace(0, total - affordable // _STRETCHES, _STRETCHES).long().tolist()
    spans = [(0, total)] if total <= affordable else [(s, s + affordable // _STRETCHES) for s in starts]
    found = []
    for start, stop in spans:
        for run in healthy.between(start, stop).runs:
            found.append((start, run))
            start += len(run)
    return found


class FoldedRuns:
    """Runs in physical units, and the fold of each of their rows.

    Attributes:
        usable: [N] the rows to fit on.
        fold: [N] contiguous in time, with equally many usable rows in each.
    """

    def __init__(self, runs: Sequence[Tensor]) -> None:
        self.lengths = [len(run) for run in runs]
        self.rows = torch.cat(list(runs))
        readings = self.rows.isfinite()
        complete = readings.all(1)
        partial = readings.any(1)
        if partial.sum() < 4 * FOLDS:
            raise DataError(f"Only {int(partial.sum())} rows hold readings. Train on a longer record.")
        enough = max(_FEWEST_COMPLETE * int(partial.sum()), 4 * FOLDS)
        self.usable = usable = complete if complete.sum() >= enough else partial
        self.fold = ((usable.cumsum(0) - 1).clamp(min=0) * FOLDS) // usable.sum()

    def score(
        self, by_fold: Sequence[Regressions], details: bool, columns: Tensor | slice = slice(None)
    ) -> Iterator[tuple[slice, int, Views]]:
        """Consecutive rows of one run and fold: where they are, the fold, and their views under its fit."""
        arrays = [as_arrays(regressions) for regressions in by_fold]
        size = max(_CELLS_AT_ONCE // len(by_fold[0].offset), 256)
        start = 0
        for length in self.lengths:
            memory = initial_memory(by_fold[0])
            end = start + length
            while start < end:
                fold = int(self.fold[start])
                stop = min(start + size, end, int(torch.searchsorted(self.fold, fold, right=True)))
                views, memory = advance(arrays[fold], self.rows[start:stop, columns], memory, details)
                yield slice(start, stop), fold, views
                start = stop
