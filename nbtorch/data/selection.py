"""The data-selection tree: a fixed number of samples that cover what was seen evenly, and favour the recent.

Muñoz San Roque, PhD thesis, 1996, appendix A. The range of the data is a unit cube, and each level of the
tree halves its parent's cell along every axis. Each leaf sits at the shallowest level that parts it from the
others, and holds one sample. When the tree is full, a sample from an empty area evicts one from the most
crowded. Within a cell the better sample stays, by

    quality = -|sample - centre of the cell| - ageing * age
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nbtorch.errors import ConfigError, DataError, check_count

_MOST_VARIABLES = 62  # A child's key has a bit for each.
_MOST_BITS = 30
_SAMPLES_AT_ONCE = 2048


class _Sample(NamedTuple):
    number: int
    point: list[float]
    keys: list[int]  # By level: which child of that level's cell holds it.
    quality: list[float]  # By level.


@dataclass(slots=True, eq=False)
class _Node:
    parent: "_Node"
    level: int
    best: _Sample
    children: dict[int, "_Node"] = field(default_factory=dict)

    def quality(self) -> float:
        return self.best.quality[self.level]

    def offer(self, sample: _Sample) -> None:
        if sample.quality[self.level] >= self.best.quality[self.level]:
            self.best = sample


class SelectionTree:
    """Keeps at most `capacity` samples of a stream, and never needs the others again.

    Args:
        capacity: How many samples are kept.
        low: The lower end of each variable's range. A sample outside the range counts as on its edge.
        high: The upper end.
        bits: The tree's depth. Samples closer than `2**-bits` of the range are alike, and only one is kept.
        ageing: What a unit of time costs a sample, as a share of the range. Zero ignores age.
    """

    def __init__(
        self, capacity: int, low: ArrayLike, high: ArrayLike, *, bits: int = 10, ageing: float = 0.0
    ) -> None:
        check_count("capacity", capacity, least=2)
        check_count("bits", bits)
        self.low = np.atleast_1d(np.asarray(low, dtype=float))
        self.high = np.atleast_1d(np.asarray(high, dtype=float))
        if self.low.shape != self.high.shape or not all(0 < side < np.inf for side in self.high - self.low):
            raise ConfigError("low and high must give each variable a finite range, with high above low.")
        if len(self.low) > _MOST_VARIABLES or bits > _MOST_BITS or not ageing >= 0:
            raise ConfigError(
                f"A selection tree takes up to {_MOST_VARIABLES} variables, up to {_MOST_BITS} bits, "
                "and an ageing of at least 0."
            )
        self.capacity = capacity
        self.bits = bits
        self.ageing = ageing
        self.seen = 0
        self._root = _Node(None, 0, _Sample(-1, [], [], [-np.inf]))  # type: ignore[arg-type]
        # By level. Dicts serve as ordered sets, so that ties fall the same way in every run.
        self._leaves: list[dict[_Node, None]] = [{} for _ in range(bits + 1)]
        self._size = 0

    def __len__(self) -> int:
        return self._size

    def add(self, points: ArrayLike, times: ArrayLike | None = None) -> None:
        """Offer `points` [N, n]. Their `times` [N] are numbers; by default they count the samples."""
        rows = np.atleast_2d(np.asarray(points, dtype=float))
        dates = self.seen + np.arange(len(rows)) if times is None else np.atleast_1d(np.asarray(times, float))
        if rows.shape[1:] != self.low.shape or dates.shape != rows.shape[:1]:
            raise DataError(
                f"Expected points [N, {len(self.low)}] and times [N], not {rows.shape} and {dates.shape}."
            )
        if not (np.isfinite(rows).all() and np.isfinite(dates).all()):
            raise DataError("The tree cannot hold a sample with a missing value. Drop or fill it first.")
        for start in range(0, len(rows), _SAMPLES_AT_ONCE):
            piece = slice(start, start + _SAMPLES_AT_ONCE)
            for sample in self._coded(rows[piece], dates[piece]):
                self._place(sample)

    def numbers(self) -> np.ndarray:
        """Which samples are kept, counted from 0 in order of arrival."""
        return np.array([leaf.best.number for leaf in self._kept()], dtype=np.int64)

    def points(self) -> np.ndarray:
        """The kept samples [K, n], in order of arrival."""
        return np.array([leaf.best.point for leaf in self._kept()]).reshape(-1, len(self.low))

    def levels(self) -> np.ndarray:
        """The level of each kept sample. It stands for a cell `2**-level` of the range wide."""
        return np.array([leaf.level for leaf in self._kept()], dtype=np.int64)

    def _kept(self) -> list[_Node]:
        return sorted((leaf for level in self._leaves for leaf in level), key=lambda leaf: leaf.best.number)

    def _coded(self, rows: np.ndarray, dates: np.ndarray) -> list[_Sample]:
        unit = ((rows - self.low) / (self.high - self.low)).clip(0, np.nextafter(1, 0))[:, None]
        cells_a_side = 2.0 ** np.arange(self.bits + 1)[:, None]
        cells = np.floor(unit * cells_a_side)  # [N, levels, n]
        keys = (cells[:, 1:].astype(np.int64) & 1) @ (1 << np.arange(rows.shape[1], dtype=np.int64))
        # Only differences of quality matter, so the present moment drops out of the age.
        quality = self.ageing * dates[:, None] - np.linalg.norm(unit - (cells + 0.5) / cells_a_side, axis=2)
        numbers = range(self.seen, self.seen + len(rows))
        self.seen += len(rows)
        return list(map(_Sample, numbers, rows.tolist(), keys.tolist(), quality.tolist()))

    def _place(self, sample: _Sample) -> None:
        node = self._root
        while node.children and (child := node.children.get(sample.keys[node.level])):
            node.offer(sample)
            node = child
        is_leaf = node is not self._root and not node.children
        level = node.level + 1
        if is_leaf:
            if node.best.keys == sample.keys:
                node.offer(sample)
                return
            while node.best.keys[level - 1] == sample.keys[level - 1]:
                level += 1

        if self._size < self.capacity:
            self._insert(node, sample, level)
        elif deeper := [leaves for leaves in self._leaves[level + 1 :] if leaves]:
            self._delete(min(deeper[-1], key=_Node.quality))
            self._place(sample)  # From the top, because the deletion may have taken `node` with it.
        else:
            siblings = (child for child in node.children.values() if not child.children)
            worst = min(siblings, key=_Node.quality, default=None)
            if worst is not None and sample.quality[level] > worst.quality():
                self._insert(node, sample, level)
                self._delete(worst)
            node.offer(sample)

    def _insert(self, node: _Node, sample: _Sample, level: int) -> None:
        arrivals = [sample]
        if node in self._leaves[node.level]:
            arrivals.append(node.best)
            self._unlist(node)
        node.offer(sample)
        while node.level < level - 1:
            node = self._grow(node, arrivals[-1])
            node.offer(sample)
        for arrival in arrivals:
            self._list(self._grow(node, arrival))

    def _delete(self, leaf: _Node) -> None:
        node = leaf.parent
        del node.children[leaf.best.keys[node.level]]
        self._unlist(leaf)
        sibling, *others = node.children.values()
        if others or sibling.children:
            return
        # A lone leaf no longer needs its depth: it rises to the first cell that has a neighbour.
        self._unlist(sibling)
        node = sibling
        while node.parent is not self._root and len(node.parent.children) == 1:
            node = node.parent
        node.children = {}
        self._list(node)

    def _grow(self, node: _Node, sample: _Sample) -> _Node:
        child = node.children[sample.keys[node.level]] = _Node(node, node.level + 1, sample)
        return child

    def _list(self, leaf: _Node) -> None:
        self._leaves[leaf.level][leaf] = None
        self._size += 1

    def _unlist(self, leaf: _Node) -> None:
        del self._leaves[leaf.level][leaf]
        self._size -= 1
