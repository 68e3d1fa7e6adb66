"""The two causal pre-filters of Trigo Galdames (2011). Each gives the newest value a weight of one third.

mean3          f(t) = (y(t) + y(t-1) + y(t-2)) / 3
exponential    f(t) = y(t) / 3 + 2 f(t-1) / 3
"""

import numpy as np
import pandas as pd

from nbtorch.errors import check_choice

_DECAYING = (2 / 3) ** np.arange(17) / 3

PREFILTERS = {
    "mean3": np.full(3, 1 / 3),
    # The oldest weight stands in for all the earlier ones, which add up to 0.1 %.
    "exponential": np.append(_DECAYING, 1 - _DECAYING.sum()),
}
"""The weights of `y(t), y(t-1), ...`."""


def smooth(series: pd.Series, prefilter: str) -> pd.Series:
    """The filtered series, which is missing until the filter has filled."""
    check_choice("prefilter", prefilter, PREFILTERS)
    weights = PREFILTERS[prefilter]
    return sum(weight * series.shift(lag) for lag, weight in enumerate(weights))


def smoothed_forecast(forecast: pd.Series, series: pd.Series, prefilter: str) -> pd.Series:
    """A one-step `forecast` of the raw `series` as one of its smoothed version.

    Two thirds of that target are known in advance, so its error is a third of the real one.
    """
    return (smooth(series, prefilter) + PREFILTERS[prefilter][0] * (forecast - series)).loc[forecast.index]
