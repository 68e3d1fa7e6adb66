"""What `Forecaster.backtest` returns: forecasts from a rolling origin, beside what happened."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nbtorch.errors import DataError, warn
from nbtorch.forecasting.ensemble import BlockValidated, last_known
from nbtorch.forecasting.timeline import bridged
from nbtorch.metrics.forecast import score_forecast

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METHODS = ("forecast", "naive", "seasonal_naive")
_ELEVEN = """mse rmse mae standard_error_percent correlation squared_correlation efficiency relative_variance
    persistence_index aic bic""".split()  # noqa: SIM905


@dataclass(frozen=True, repr=False)
class Backtest:
    """Forecasts of rows that were then observed.

    Attributes:
        forecasts: A row for each `origin` (the last row known), `step` and `target`, with `time`, `observed`,
            `forecast`, `lower`, `upper`, `diverged`, and the baselines `naive` and `seasonal_naive`.
        paths: A row for each `time` and `target`, with `observed`, the reading before (`naive`), the
            `one_step` prediction, the `free_run` simulation from the first origin, whether that has
            `diverged`, and whether it `bridged` the row on interpolated inputs.
        coverage: The share of observations that the intervals should hold.
        parameters: How many values the model has fitted, for the information criteria.
        notes: What reading the data has warned of, for the report to repeat.
    """

    forecasts: pd.DataFrame
    paths: pd.DataFrame
    coverage: float
    parameters: int | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(  # noqa: PLR0913 (the settings of a backtest)
        cls,
        ensemble: BlockValidated,
        runs: list[tuple[Any, pd.Index, Tensor, int]],
        targets: list[str],
        horizon: int,
        every: int,
        season: int | None,
        coverage: float,
    ) -> Self:
        """Test on runs, each given by its name, index, rows, and the first row to forecast."""
        forecasts = []
        paths = []
        for name, index, run, first in runs:
            if first + horizon <= len(run):
                origins = torch.arange(first, len(run) - horizon + 1, every)
                rows = origins[:, None].numpy() + np.arange(horizon)
                leading = {
                    "origin": index[np.repeat(origins.numpy() - 1, horizon)],
                    "step": (rows - rows[:, :1] + 1).ravel(),
                }
                fields = _from_origins(ensemble, run, origins, horizon, season, coverage)
                forecasts.append(_long(name, leading | {"time": index[rows.ravel()]}, targets, fields))
                paths.append(_long(name, {"time": index[first:]}, targets, _paths(ensemble, run, first)))
        if not forecasts:
            *_, first = runs[0]
            raise DataError(
                f"No run has {horizon} rows to forecast after {first} rows of history. "
                "Give a longer record, an earlier start or a shorter horizon."
            )
        tables = (pd.concat(pieces, ignore_index=True) for pieces in (forecasts, paths))
        result = cls(next(tables), next(tables), coverage, ensemble.parameters)
        if result.forecasts[["observed", "forecast"]].isna().any(axis=1).all():
            raise DataError("No forecast could be checked: too many targets or inputs are missing.")
        if result.forecasts["diverged"].any():
            warn("Some forecasts diverged. The column `diverged` marks them, and the metrics include them.")
        return result

    @cached_property
    def metrics(self) -> pd.DataFrame:
        """`mae`, `rmse`, `mape` (%) and `coverage` by target and method.

        The forecast and its baselines are scored on the same points. `one_step` and `free_run` follow.
        """
        rows: dict[tuple[str, str], dict[str, float]] = {}
        for target, own in self._comparable.groupby("target", sort=False):
            rows |= {(target, method): _errors(own, method) for method in _METHODS if method in own}
            path = self.paths[self.paths["target"] == target]
            rows |= {(target, method): _errors(path, method) for method in ("one_step", "free_run")}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["target", "method"])

    @cached_property
    def all_metrics(self) -> pd.DataFrame:
        """The eleven measures of `nbtorch.metrics.forecast`, by target and method.

        The persistence index compares with the last value known to each method. A baseline has no parameters.
        """
        rows = {}
        for target, own in self._comparable.groupby("target", sort=False):
            for method in (method for method in _METHODS if method in own):
                count = self.parameters if method == "forecast" else 0
                rows[target, method] = score_forecast(own[method], own["observed"], own["naive"], count)
            path = self.paths[self.paths["target"] == target]
            at_start = path["naive"].groupby(path.get("run", np.zeros(len(path)))).transform("first")
            for method, naive in (("one_step", path["naive"]), ("free_run", at_start)):
                rows[target, method] = score_forecast(path[method], path["observed"], naive, self.parameters)
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["target", "method"])
        return table.reindex(columns=list(_ELEVEN))

    @cached_property
    def by_step(self) -> pd.DataFrame:
        """`forecast_rmse`, the same for each baseline, and the `coverage`, by target and step."""
        table = self._comparable
        groups = [table["target"], table["step"]]
        methods = [method for method in _METHODS if method in table]
        rmse = (
            table[methods].sub(table["observed"], axis=0).pow(2).groupby(groups, sort=False).mean().pow(0.5)
        )
        coverage = _covered(table).groupby(groups, sort=False).mean()
        return (
            rmse.add_suffix("_rmse").assign(coverage=coverage).sort_index(level="step", sort_remaining=False)
        )

    def summary(self) -> dict[str, Any]:
        """The metrics as plain values, with the number of forecasts and of those that diverged."""
        first = self.forecasts[self.forecasts["target"] == self.forecasts["target"].iloc[0]]
        last_steps = first[first["step"] == first["step"].max()]
        path = self.paths[self.paths["target"] == self.paths["target"].iloc[0]]
        return {
            "origins": len(last_steps),
            "horizon": int(first["step"].max()),
            "promised_coverage": self.coverage,
            "diverged_forecasts": int(last_steps["diverged"].sum()),
            "free_run_diverged": bool(self.paths["diverged"].any()),
            "free_run_rows": int(path[["observed", "free_run"]].notna().all(axis=1).sum()),
            "bridged_rows": int(np.sum(path.get("bridged", 0))),
            "metrics": {
                target: {method: row.dropna().to_dict() for method, row in own.droplevel(0).iterrows()}
                for target, own in self.metrics.groupby("target", sort=False)
            },
        }

    def plot(self, target: str | None = None) -> "Figure":
        """The latest forecasts, the error and coverage by step, and the free run, of one target."""
        from nbtorch.report.forecast import backtest_chart

        return backtest_chart(self.forecasts, self.paths, self.by_step, self.coverage, target)

    def plot_errors(self, target: str | None = None) -> "Figure":
        """One target's forecasts against what was observed, with their regression line, and their errors."""
        from nbtorch.report.forecast import error_chart

        return error_chart(self.forecasts, target)

    def report(
        self, path: str | os.PathLike[str], *, notes: Sequence[str] = (), all_metrics: bool = False
    ) -> None:
        """Write one HTML file that opens offline, with any `notes` at the end of its summary.

        `all_metrics` adds the table of that name, and the plots of `plot_errors`.
        """
        from nbtorch.report.forecast import backtest_sentences, write_forecast_report

        summary = self.summary()
        charts = {target: self.plot(target) for target in summary["metrics"]}
        details = {t: (self.all_metrics.loc[t], self.plot_errors(t)) for t in charts} if all_metrics else None
        sentences = [*backtest_sentences(summary), *dict.fromkeys([*self.notes, *notes])]
        write_forecast_report(path, "Backtest", sentences, charts, summary["metrics"], details)

    def __repr__(self) -> str:
        summary = self.summary()
        return f"Backtest({summary['origins']} forecasts of {summary['horizon']} steps)\n{self.metrics}"

    @cached_property
    def _comparable(self) -> pd.DataFrame:
        table = self.forecasts.dropna(axis=1, how="all")
        return table.dropna(subset=["observed", *(method for method in _METHODS if method in table)])


def _from_origins(  # noqa: PLR0913 (the settings of a backtest)
    ensemble: BlockValidated, run: Tensor, origins: Tensor, horizon: int, season: int | None, coverage: float
) -> dict[str, np.ndarray]:
    forecast, rows = ensemble.look_ahead(run, origins, horizon)
    m = forecast.shape[-1]
    lower, upper = ensemble.interval(run, origins, forecast, rows, coverage)
    seasonal = np.full_like(forecast, np.nan)
    if season is not None:
        earlier = origins[:, None].numpy() - season + np.arange(horizon) % season
        seasonal = np.where(earlier[..., None] >= 0, run[:, :m].numpy()[earlier.clip(min=0)], np.nan)
    return {
        "observed": rows[..., :m],
        "forecast": forecast,
        "lower": lower,
        "upper": upper,
        "naive": np.broadcast_to(last_known(run, origins, m)[:, None], forecast.shape),
        "seasonal_naive": seasonal,
        "diverged": np.broadcast_to(ensemble.diverged(forecast, run)[..., None], forecast.shape),
    }


def _paths(ensemble: BlockValidated, run: Tensor, first: int) -> dict[str, np.ndarray]:
    m = len(ensemble.mean_)
    whole = torch.from_numpy(bridged(run.numpy(), m))
    free_run = ensemble.look_ahead(whole, torch.tensor([first]), len(run) - first)[0][0]
    return {
        "observed": run[first:, :m].numpy(),
        "naive": last_known(run, torch.arange(first, len(run)), m),
        "one_step": ensemble.look_ahead(run, torch.arange(first, len(run)), 1)[0][:, 0],
        "free_run": free_run,
        "diverged": np.broadcast_to(ensemble.diverged(free_run, run)[:, None], free_run.shape),
        "bridged": np.broadcast_to(run[first:, m:].isnan().any(1, keepdim=True).numpy(), free_run.shape),
    }


def _long(
    run: Any, leading: dict[str, Any], targets: list[str], fields: dict[str, np.ndarray]
) -> pd.DataFrame:
    """One target after another, from fields [..., m]."""
    leading = leading if run is None else {"run": run} | leading
    return pd.concat(
        pd.DataFrame(
            leading | {"target": target} | {name: values[..., j].ravel() for name, values in fields.items()}
        )
        for j, target in enumerate(targets)
    )


def _covered(table: pd.DataFrame) -> pd.Series:
    return table["observed"].between(table["lower"], table["upper"])


def _errors(table: pd.DataFrame, method: str) -> dict[str, float]:
    scores = score_forecast(table[method], table["observed"])
    # A percentage of a value that reaches zero means nothing.
    has_one_sign = table["observed"].min() > 0 or table["observed"].max() < 0
    return {
        "mae": scores["mae"],
        "rmse": scores["rmse"],
        "mape": 100 * (table[method] / table["observed"] - 1).abs().mean() if has_one_sign else np.nan,
        "coverage": _covered(table).mean() if method == "forecast" else np.nan,
    }
