"""The structures that were found, beside the default, on a forecaster's own task.

The search judges one step ahead, which says little about a forecast of a day. So each structure is trained
again as a `Forecaster`, with the horizon and the calendar, and backtested.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd

from nbtorch.errors import DataError, NbtorchWarning, TrainingError
from nbtorch.forecasting.forecaster import Forecaster

DEFAULT = "default"

_MOST_ORIGINS = 300  # In each part. Further ones would overlap, and tell nothing new.
_CLEARLY_BETTER = 0.97  # A smaller gain may be chance, and does not outweigh a model that can be read.


def compared(
    forecasters: Mapping[str, Forecaster],
    runs: list[pd.DataFrame],
    fit_rows: int,
    test_start: int,
    progress: Callable[[str], None],
) -> pd.DataFrame:
    """Fit each on the first rows, and backtest it on the two later parts.

    Returns:
        `horizon`, `selection_rmse` and `test_rmse` by `model` and `target`; missing if a fit or test failed.
    """
    fitted = {}
    rows = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NbtorchWarning)  # They concern trials, which nobody will use.
        for name, forecaster in forecasters.items():
            progress(f"Backtesting {'the default' if name == DEFAULT else name.upper()} as a forecaster")
            try:
                fitted[name] = forecaster.fit([run for run, _ in _between(runs, 0, fit_rows)])
            except (DataError, TrainingError):
                continue
        memory = max((forecaster.memory for forecaster in fitted.values()), default=0)
        parts = {"selection_rmse": (fit_rows, test_start), "test_rmse": (test_start, sum(map(len, runs)))}
        for name, forecaster in fitted.items():
            errors = {part: _rmse(forecaster, runs, *ends, memory) for part, ends in parts.items()}
            for target in forecaster.targets_:
                own = {part: by_target.get(target, np.nan) for part, by_target in errors.items()}
                rows[name, target] = {"horizon": forecaster.horizon_, **own}
    index = pd.MultiIndex.from_tuples(list(rows), names=["model", "target"])
    return pd.DataFrame(list(rows.values()), index, ["horizon", *parts])


def better(comparison: pd.DataFrame, incumbent: str, rivals: list[str]) -> str:
    """The best of the rivals on the selection rows if it is clearly better than the incumbent, else that."""
    errors = comparison["selection_rmse"].unstack()
    # Geometric means, so that targets in different units weigh alike.
    scores = np.exp(np.log(errors + 1e-300).mean(axis=1, skipna=False)).dropna()
    best = scores.reindex(rivals).dropna()
    return (
        best.idxmin()
        if len(best) and best.min() < _CLEARLY_BETTER * scores.get(incumbent, np.inf)
        else incumbent
    )


def _between(runs: list[pd.DataFrame], start: int, stop: int) -> Iterator[tuple[pd.DataFrame, int]]:
    """Each run that reaches into these rows of the record, cut at their end, and the first of them in it."""
    offset = 0
    for run in runs:
        if max(start - offset, 0) < min(stop - offset, len(run)):
            yield run.iloc[: stop - offset], max(start - offset, 0)
        offset += len(run)


def _rmse(forecaster: Forecaster, runs: list[pd.DataFrame], start: int, stop: int, memory: int) -> pd.Series:
    # Odd, as most seasons are even.
    every = 1 + 2 * ((stop - start) // (2 * _MOST_ORIGINS))
    tables = []
    for run, first in _between(runs, start, stop):
        try:
            tables.append(forecaster.backtest(run, start=max(first, memory), every=every).forecasts)
        except DataError:  # This stretch is shorter than the horizon.
            continue
    if not tables:
        return pd.Series(dtype=float)
    table = pd.concat(tables, ignore_index=True)
    return (table["forecast"] - table["observed"]).pow(2).groupby(table["target"]).mean().pow(0.5)
