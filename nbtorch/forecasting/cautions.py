"""Warnings that a forecast, a simulation or a backtest is worth less than it looks."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from nbtorch.errors import counted, warn

_FAR_SHARE_OF_RANGE = 0.5  # An input often passes its training range by less.
_WORSE_THAN_THE_MEAN = 1.5  # A free run that starts off the mean may lose a little to it by chance.


def check_range(inputs: np.ndarray, names: list[str], seen: np.ndarray) -> None:
    """Warn of inputs [T, n] far outside the range `seen` [2, n], such as those in other units."""
    low, high = seen
    margin = _FAR_SHARE_OF_RANGE * (high - low)
    is_far = (inputs < low - margin) | (inputs > high + margin)
    for column in np.flatnonzero(is_far.any(0)):
        warn(
            f"{names[column]!r} reaches {inputs[is_far[:, column], column][0]:.4g}, but lay between "
            f"{low[column]:.4g} and {high[column]:.4g} in training. Check its units: neither the forecast "
            "nor its interval can be trusted there."
        )


def check_free_run(summary: Mapping[str, Any]) -> None:
    """Warn if a forecaster with inputs did not simulate its held-out rows."""
    if not summary["inputs"]:
        return
    is_blend = summary["model"] == "Blend"
    advice = "The inputs explain too little of it" if is_blend else "For a simulator, use the default model"
    for target, errors in summary["held_out"].items():
        # Version 1.0 has none.
        own = errors["free_run_rmse"]
        of_mean = errors.get("mean_rmse", math.inf)
        if errors["free_run_diverged"]:
            outcome = "diverged"
        elif own > _WORSE_THAN_THE_MEAN * of_mean > 0:
            outcome = f"had an RMSE of {own:.4g}, where the mean has {of_mean:.4g}"
        else:
            continue
        warn(f"This model cannot simulate {target!r}: on held-out rows its free run {outcome}. {advice}.")


def check_unseen(runs: list[pd.Index], spans: list[list[str]] | None) -> None:
    """Warn of backtested rows between the first and last times of a training run."""
    if not (isinstance(runs[0], pd.DatetimeIndex) and spans):
        return
    times = np.concatenate([index.to_numpy("datetime64[us]") for index in runs])
    seen = False
    for span in spans:
        first, last = (pd.Timestamp(end).to_numpy().astype("datetime64[us]") for end in span)
        seen |= (times >= first) & (times <= last)
    if count := int(np.sum(seen)):
        warn(
            f"{counted(count, 'row')} of the backtest lie in the training period. If they are the rows "
            f"that it learned, its errors are too low: test on later data, after {spans[-1][1]}."
        )
