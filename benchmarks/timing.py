"""What the speed benchmarks share: a row of the table, and a fair way to time rivals."""

import time
from collections.abc import Callable, Sequence

import numpy as np

Row = tuple[str, str, str, str, str]
"""The work, our figure, the figure beside it, their ratio, and the target."""


def median_seconds(
    rivals: Sequence[Callable[[], object]], repeats: int, clock: Callable[[], float] = time.process_time
) -> list[float]:
    """The median time of each rival. They take turns, after one round that is not counted."""

    def timed(work: Callable[[], object]) -> float:
        began = clock()
        work()
        return clock() - began

    return np.median([[timed(work) for work in rivals] for _ in range(repeats + 1)][1:], axis=0).tolist()
