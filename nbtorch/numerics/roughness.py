"""How much a signal jitters from row to row, apart from its level and its slope."""

from collections.abc import Mapping

import numpy as np

_LARGEST = 1e50  # The product of two is still far from overflow.


def roughness(
    observed: np.ndarray, deviation: np.ndarray, turns: Mapping[int, float] | None = None
) -> np.ndarray:
    """A term for each row but the first two, whose mean is the variance of the sensor's own noise.

    The process bends the reading alone, and a noisy neighbour bends the expected value alone. Only the
    sensor's own noise is in both the reading and its deviation, so only that is left in the product of
    their second differences. Angles, whose full `turns` are given by column, step the short way round.

    >>> process, own, neighbour = np.random.default_rng(0).normal(size=(3, 1_000_000)) * [[2], [1], [3]]
    >>> round(float(roughness(process + own, own - neighbour).mean()), 1)
    1.0
    """
    bends = []
    for values in (observed, deviation):
        steps = np.diff(values.clip(-_LARGEST, _LARGEST), axis=0)
        for column, turn in (turns or {}).items():
            steps[:, column] -= turn * (steps[:, column] / turn).round()
        bends.append(np.diff(steps, axis=0))
    return bends[0] * bends[1] / 6  # A second difference has six times the variance of white noise.
