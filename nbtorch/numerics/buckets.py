"""Any number of rows in bounded memory, with every extreme kept."""

import numpy as np

_LARGEST = 1e100  # Its square is still finite.
_JOINS = {"count": np.add, "total": np.add, "square": np.add, "low": np.fmin, "high": np.fmax}


class Buckets:
    """The count, sum, sum of squares and extremes [buckets, columns] of rows, passing over missing values.

    A bucket holds `width` rows. The width doubles whenever there would be more than `most`, so the result
    does not depend on how the rows are cut into calls. Without `has_sums`, only the extremes are kept.

    >>> buckets = Buckets(most=2)
    >>> buckets.add(np.array([[1.0], [5.0], [2.0]]))
    >>> buckets.width, buckets.high[:, 0].tolist()
    (2, [5.0, 2.0])
    """

    count: np.ndarray
    total: np.ndarray
    square: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def __init__(self, most: int, has_sums: bool = True) -> None:
        self.most = most
        self.width = 1
        self.rows = 0
        self._has_sums = has_sums

    def add(self, values: np.ndarray) -> None:
        """Take the next rows [T, columns]. Earlier arrays stay as they were, so a shallow copy is enough."""
        if not len(values):
            return
        earlier_width = self.width
        while self.rows + len(values) > self.most * self.width:
            self.width *= 2
        values = values.clip(-_LARGEST, _LARGEST)
        terms = {"low": values, "high": values}
        if self._has_sums:
            present = ~np.isnan(values)
            zeroed = np.where(present, values, 0)
            terms |= {"count": present, "total": zeroed, "square": zeroed**2}
        numbers = (self.rows + np.arange(len(values))) // self.width
        edges = _edges(numbers)
        earlier = np.arange(0, self.rows, earlier_width) // self.width
        joined = _edges(np.concatenate([earlier, numbers[edges]]))
        for name, own in terms.items():
            join = _JOINS[name]
            new = join.reduceat(own, edges, dtype=float)
            setattr(
                self, name, join.reduceat(np.vstack([getattr(self, name), new]), joined) if self.rows else new
            )
        self.rows += len(values)

    def means(self) -> np.ndarray:
        """The mean of each bucket, or NaN if it has no value. Shape: [buckets, columns]."""
        return ratio(self.total, self.count)


def ratio(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    """A mean from its sum and count, NaN if there was nothing to count."""
    return total / np.where(count > 0, count, np.nan)


def _edges(numbers: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(numbers, prepend=-1))
