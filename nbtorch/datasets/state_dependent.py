"""A seeded autoregression whose coefficients depend on its last value."""

import math

import numpy as np

from nbtorch.datasets.synthetic import SyntheticSeries


class StateDependent(SyntheticSeries):
    """`d(t) = (0.5 + 0.9 q) d(t-1) - (0.8 - 1.8 q) d(t-2) + e(t)`, with `q = exp(-d(t-1)^2)`."""

    training_rows = 1200
    new_rows = 600
    deviation = 0.2

    def _expected(self, t: int, d: np.ndarray, inputs: dict[str, np.ndarray], e: np.ndarray) -> float:
        nearness = math.exp(-(d[t - 1] ** 2))
        return (0.5 + 0.9 * nearness) * d[t - 1] - (0.8 - 1.8 * nearness) * d[t - 2]
