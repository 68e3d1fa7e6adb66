"""Tests of whether one-step residuals are noise: that nothing known earlier could have predicted them.

A series is a float array in time order, with NaN where it has no value. A test over many lags reports its
worst one, with a p-value corrected for their number. The nonlinear tests follow S. A. Billings and W. S. F.
Voon, "Correlation based model validity tests for non-linear models" (1986).
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import toeplitz

from nbtorch.errors import DataError

LAGS = 25
LEVEL = 0.01
"""A test fails below this p-value. There are ten, so a perfect model fails one about one time in ten."""

_FEWEST_RESIDUALS = 20
_PRODUCT_LAGS = range(1, 5)
_VARIANCE_SEGMENTS = 4


class ResidualTest(NamedTuple):
    """A test's result. `where` names the worst of the signals that it tried."""

    statistic: float
    p_value: float
    where: str = ""


def residual_tests(
    residuals: np.ndarray, output: np.ndarray, inputs: Mapping[str, np.ndarray], n_fitted: int = 0
) -> pd.DataFrame:
    """A row for each test, with `statistic`, `p_value`, `where` and `passed`.

    Args:
        residuals: Measured less predicted values.
        output: The measured values.
        inputs: Every input by name, whether the model uses it or not.
        n_fitted: The number of autoregressive and error coefficients that were fitted to these very rows.
    """
    values = residuals[np.isfinite(residuals)]
    if len(values) < _FEWEST_RESIDUALS:
        raise DataError(
            f"{len(values)} residuals are too few to test. Give a longer record, with fewer gaps."
        )
    lags = lags_to_test(residuals)
    centred = {name: _centred(signal) for name, signal in inputs.items()}
    squares = {f"{name}²": signal**2 for name, signal in centred.items()}
    with_errors = {f"(error * {name})": residuals * signal for name, signal in centred.items()}
    outcomes = {
        "autocorrelation": _worst(residuals, _delays({"error": residuals}, 1, lags)),
        "Ljung-Box": ljung_box(residuals, lags, n_fitted),
    }
    if np.ptp(values) > 0:
        outcomes["zero mean"] = ResidualTest(*stats.ttest_1samp(values, 0.0))
        outcomes["constant variance"] = ResidualTest(
            *stats.levene(*np.array_split(values, _VARIANCE_SEGMENTS))
        )
        outcomes["normality"] = ResidualTest(*stats.normaltest(values))
    if inputs:
        outcomes["cross-correlation"] = _worst(residuals, _delays(centred, 0, lags))
        outcomes["Billings-Voon: error, past error * input"] = _worst(
            residuals, _delays(with_errors, 1, lags)
        )
        outcomes["Billings-Voon: error, input²"] = _worst(residuals, _delays(squares, 0, lags))
        outcomes["Billings-Voon: error², input²"] = _worst(residuals**2, _delays(squares, 0, lags))
    outcomes["products of past errors and outputs"] = _worst(
        residuals, _products(residuals, _centred(output))
    )
    table = pd.DataFrame(list(outcomes.values()), pd.Index(list(outcomes), name="test"))
    return table.assign(passed=~(table.p_value < LEVEL))


def lags_to_test(residuals: np.ndarray) -> int:
    """25, or fewer in a short series."""
    return min(LAGS, int(np.isfinite(residuals).sum()) // 5)


def correlogram(later: np.ndarray, earlier: np.ndarray, lags: int) -> np.ndarray:
    """The correlation [lags + 1] of `later[t]` with `earlier[t - lag]`, from lag 0."""
    later = _centred(later)
    earlier = _centred(earlier)
    scale = math.sqrt(np.nanmean(later**2) * np.nanmean(earlier**2)) * np.isfinite(later).sum()
    return np.array([np.nansum(later * _delayed(earlier, lag)) for lag in range(lags + 1)]) / (scale or 1)


def partial_autocorrelation(autocorrelation: np.ndarray) -> np.ndarray:
    """The last coefficient of the autoregression of each order. It starts at lag 0, like its argument."""
    orders = range(1, len(autocorrelation))
    # Least squares, as gaps can make the equations singular.
    fits = (np.linalg.lstsq(toeplitz(autocorrelation[:p]), autocorrelation[1 : p + 1])[0] for p in orders)
    return np.array([1.0, *(fit[-1] for fit in fits)])


def ljung_box(residuals: np.ndarray, lags: int = LAGS, n_fitted: int = 0) -> ResidualTest:
    """`Q = N (N + 2) sum r(i)^2 / (N - i)`, against chi-square with `lags - n_fitted` degrees of freedom."""
    count = np.isfinite(residuals).sum()
    pairs = np.array([np.isfinite(residuals * _delayed(residuals, lag)).sum() for lag in range(1, lags + 1)])
    q = count * (count + 2) * np.sum(correlogram(residuals, residuals, lags)[1:] ** 2 / np.maximum(pairs, 1))
    return ResidualTest(q, stats.chi2.sf(q, max(np.count_nonzero(pairs) - n_fitted, 1)))


def _worst(series: np.ndarray, signals: Iterable[tuple[str, np.ndarray]]) -> ResidualTest:
    """The largest correlation with any signal, in its own standard errors.

    These come from the products themselves, so heavy tails or a changing variance raise no false finding.
    """
    series = _centred(series)
    sizes = {}
    for name, signal in signals:
        products = series * _centred(np.where(np.isnan(series), np.nan, signal))
        sizes[name] = abs(np.nansum(products)) / (math.sqrt(np.nansum(products**2)) or 1)
    worst = max(sizes, key=lambda name: sizes[name])
    return ResidualTest(sizes[worst], stats.binom.sf(0, len(sizes), 2 * stats.norm.sf(sizes[worst])), worst)


def _delays(signals: Mapping[str, np.ndarray], first: int, last: int) -> Iterator[tuple[str, np.ndarray]]:
    for (name, signal), lag in product(signals.items(), range(first, last + 1)):
        yield f"{name}[t{f'-{lag}' if lag else ''}]", _delayed(signal, lag)


def _products(residuals: np.ndarray, output: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    for i, j in combinations_with_replacement(_PRODUCT_LAGS, 2):
        yield f"error[t-{i}] * error[t-{j}]", _delayed(residuals, i) * _delayed(residuals, j)
    for i, j in product(_PRODUCT_LAGS, repeat=2):
        yield f"output[t-{i}] * error[t-{j}]", _delayed(output, i) * _delayed(residuals, j)


def _delayed(signal: np.ndarray, lag: int) -> np.ndarray:
    return np.concatenate([np.full(lag, np.nan), signal])[: len(signal)]


def _centred(signal: np.ndarray) -> np.ndarray:
    return signal - np.nansum(signal) / max(np.isfinite(signal).sum(), 1)
