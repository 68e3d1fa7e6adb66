"""Seeded series with known equations, on which identification can be checked. The target is `d`.

They are the examples of A. Muñoz San Roque's thesis (1996) and of Muñoz and Czernichow's article on NARMAX
forecasting. Each is split in time, and its last part is the test.
"""

import math
from typing import ClassVar

import numpy as np
import pandas as pd

from nbtorch.datasets.series import BacktestRecord, Series
from nbtorch.errors import check_count

_SETTLING_ROWS = 100


class SyntheticSeries(Series):
    """A difference equation, driven by Gaussian noise e.

    Args:
        seed: The same seed gives the same series.

    Attributes:
        table: All the rows.
        noise: The true e of each row, which a perfect model would leave as its residual.
    """

    training_rows: ClassVar[int] = 4000
    new_rows: ClassVar[int] = 1000
    deviation: ClassVar[float] = 1.0

    def __init__(self, seed: int = 0) -> None:
        check_count("data.seed", seed, least=0)
        random = np.random.default_rng(seed)
        rows = _SETTLING_ROWS + self.training_rows + self.new_rows
        noise = random.normal(0, self.deviation, rows)
        inputs = self._inputs(random, rows)
        output = np.zeros(rows)
        for t in range(10, rows):
            output[t] = self._expected(t, output, inputs, noise) + noise[t]
        self.table = pd.DataFrame({"d": output, **inputs})[_SETTLING_ROWS:].reset_index(drop=True)
        self.noise = pd.Series(noise[_SETTLING_ROWS:], name="noise")

    def training(self) -> pd.DataFrame:
        return self.table[: self.training_rows]

    def trials(self) -> dict[str, BacktestRecord]:
        return {"test": BacktestRecord(self.table, self.training_rows)}

    def _inputs(self, random: np.random.Generator, rows: int) -> dict[str, np.ndarray]:
        return {}

    def _expected(self, t: int, d: np.ndarray, inputs: dict[str, np.ndarray], e: np.ndarray) -> float:
        raise NotImplementedError


class Chen(SyntheticSeries):
    """A nonlinear autoregression with the uniform input `u`."""

    training_rows = 1000
    new_rows = 500
    deviation = 0.2

    def _inputs(self, random: np.random.Generator, rows: int) -> dict[str, np.ndarray]:
        return {"u": random.uniform(-math.sqrt(3), math.sqrt(3), rows)}

    def _expected(self, t: int, d: np.ndarray, inputs: dict[str, np.ndarray], e: np.ndarray) -> float:
        u = inputs["u"]
        bump = math.exp(-(d[t - 1] ** 2))
        driven = u[t - 1] + 0.2 * u[t - 2] + 0.1 * u[t - 1] * u[t - 2]
        return (0.8 - 0.5 * bump) * d[t - 1] - (0.3 + 0.9 * bump) * d[t - 2] + driven


class Bilinear(SyntheticSeries):
    """An autoregression in which the last output multiplies the last noise."""

    training_rows = 1000
    new_rows = 500

    def _expected(self, t: int, d: np.ndarray, inputs: dict[str, np.ndarray], e: np.ndarray) -> float:
        return 0.4 * d[t - 1] - 0.3 * d[t - 2] + 0.5 * d[t - 1] * e[t - 1]


class SparseARMA(SyntheticSeries):
    """A linear series with the output lags 3 and 4 and the noise lags 1 and 2."""

    def _expected(self, t: int, d: np.ndarray, inputs: dict[str, np.ndarray], e: np.ndarray) -> float:
        return 0.5 * d[t - 3] - 0.4 * d[t - 4] + 0.6 * e[t - 1] - 0.3 * e[t - 2]


class Priestley(SyntheticSeries):
    """A series that is predictable, yet has no autocorrelation."""

    def _expected(self, t: int, d: np.ndarray, inputs: dict[str, np.ndarray], e: np.ndarray) -> float:
        return 0.7 * e[t - 1] * e[t - 2]


class SensitivityExample(SyntheticSeries):
    """A static function of three among the inputs `x1` to `x10`, which are delays of one white signal."""

    deviation = 0.05

    def _inputs(self, random: np.random.Generator, rows: int) -> dict[str, np.ndarray]:
        signal = random.normal(size=rows)
        return {f"x{delay + 1}": np.roll(signal, delay) for delay in range(10)}

    def _expected(self, t: int, d: np.ndarray, inputs: dict[str, np.ndarray], e: np.ndarray) -> float:
        x2 = inputs["x2"][t]
        x5 = inputs["x5"][t]
        x7 = inputs["x7"][t]
        return 0.5 * x2 - 0.6 * x5 - 0.2 * x5**2 + 0.3 * x7 + 0.3 * x7**2
