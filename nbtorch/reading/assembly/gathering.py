"""Move numbers from the order of the files into the order of the table, in bounded memory."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nbtorch.errors import DataError
from nbtorch.reading.assembly.arrangement import Arrangement
from nbtorch.reading.assembly.stretches import Stretch

CELLS_HELD = 25_000_000  # 200 MB


@dataclass
class RowBlock:
    """Consecutive rows of the table, filling up.

    Attributes:
        received: How many rows of the files each row has had.
        clashes: Whether rows of the files gave one of its sensors different values.
        counts: How many values each cell is the sum of, when they are to be averaged.
    """

    start: int
    values: np.ndarray
    received: np.ndarray
    clashes: np.ndarray
    counts: np.ndarray | None

    @classmethod
    def empty(cls, start: int, rows: int, sensors: int, merge: str) -> "RowBlock":
        """A block that has received nothing."""
        counts = np.zeros((rows, sensors), dtype=np.int32) if merge == "mean" else None
        values = np.full((rows, sensors), np.nan, order="F")
        return cls(start, values, np.zeros(rows, dtype=np.int32), np.zeros(rows, dtype=bool), counts)

    def add(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, merge: str) -> None:
        """Put `values` [rows, columns] in place, merging those that meet as first, last or mean."""
        is_new = not self.received[rows].any()
        np.add.at(self.received, rows, 1)
        counts = ~np.isnan(values)
        if not (np.diff(rows) > 0).all() and pd.Index(rows).has_duplicates:
            groups = pd.DataFrame(values).groupby(rows)
            if merge == "mean":
                merged = groups.sum(min_count=1)
                counts = groups.count().to_numpy()
            else:
                merged = groups.first() if merge == "first" else groups.last()
                self.clashes[merged.index] |= (groups.max() > groups.min()).any(axis=1).to_numpy()
            rows = merged.index.to_numpy()
            values = merged.to_numpy()
        consecutive = (np.diff(rows) == 1).all()
        cells = (slice(rows[0], rows[-1] + 1), columns) if consecutive else np.ix_(rows, columns)
        if not is_new:
            held = self.values[cells]
            self.clashes[rows] |= ((held < values) | (held > values)).any(axis=1)
            both = held + values if merge == "mean" else held if merge == "first" else values
            values = np.where(np.isnan(held), values, np.where(np.isnan(values), held, both))
        self.values[cells] = values
        if self.counts is not None:
            self.counts[cells] += counts

    def finished(self) -> "RowBlock":
        """The block with its sums turned into means."""
        if self.counts is not None:
            self.values /= np.maximum(self.counts, 1)
        return self


def gather(  # noqa: PLR0913 (the source, its layout and the sizes)
    stretches: Callable[[], Iterable[Stretch]],
    arrangement: Arrangement,
    numbers: Callable[[Stretch, int], tuple[np.ndarray, np.ndarray]],
    width: int,
    block_rows: int,
    merge: str,
) -> Iterator[RowBlock]:
    """Yield the table block by block.

    Files that are nearly in order are read once. Rows that arrive too far ahead of their turn to be held
    are fetched by reading the files again, so memory stays bounded whatever the order.

    Args:
        stretches: Reads the files from their start.
        arrangement: Where each row goes.
        numbers: Gives the columns that a stretch fills and its values, from it and its first row.
        width: Columns in a block.
        block_rows: Rows in a block.
        merge: `first`, `last` or `mean`.
    """
    places = arrangement.places
    expected = np.bincount(places[places >= 0] // block_rows)
    ahead = max(2, CELLS_HELD // (block_rows * width))
    due = 0
    while due < len(expected):
        blocks: dict[int, RowBlock] = {}
        missing = expected.copy()
        offset = 0
        first_due = due
        for stretch in stretches():
            rows = places[offset : offset + len(stretch.lines)]
            columns, values = numbers(stretch, offset)
            offset += len(stretch.lines)
            for number, members in sorted(pd.Series(rows).groupby(rows // block_rows).indices.items()):
                if due <= number < due + ahead:
                    start = int(number) * block_rows
                    if number not in blocks:
                        length = min(block_rows, arrangement.rows - start)
                        blocks[number] = RowBlock.empty(start, length, width, merge)
                    part = values if len(members) == len(values) else values[members]
                    blocks[number].add(rows[members] - start, columns, part, merge)
                    missing[number] -= len(members)
                while due < len(expected) and not missing[due]:
                    yield blocks.pop(due).finished()
                    due += 1
            if due == len(expected):
                return
        if due == first_due:
            raise DataError("The files changed while they were being read. Read a copy of them.")
