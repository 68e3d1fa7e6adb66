"""The figures and reports of a forecaster: a forecast with its interval, a simulation, and a backtest."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy import stats

from nbtorch.errors import check_choice, counted
from nbtorch.report.page import (
    AMBER,
    BLUE,
    GREY,
    INK,
    RED,
    label_abscissa,
    label_times,
    legend_above,
    literal,
    new_figure,
    write_page,
)

_FORECASTS_SHOWN = 10
_MOST_POINTS = 4000
_METHODS = {
    "forecast": ("Forecast", BLUE),
    "naive": ("Naive: the last value", GREY),
    "seasonal_naive": ("Seasonal naive", AMBER),
    "one_step": ("One step ahead", BLUE),
    "free_run": ("Free run", BLUE),
}
_MEASURES = {
    "mse": "Mean squared error",
    "rmse": "Root mean squared error",
    "mae": "Mean absolute error",
    "standard_error_percent": "Standard error of prediction, %",
    "correlation": "Correlation",
    "squared_correlation": "Squared correlation",
    "efficiency": "Efficiency (Nash-Sutcliffe)",
    "relative_variance": "Average relative variance",
    "persistence_index": "Persistence index",
    "aic": "Akaike's criterion",
    "bic": "Bayesian criterion",
}


def forecast_chart(observed: pd.Series, predicted: pd.DataFrame, label: str = "forecast") -> Figure:
    """A target's record, and a table with `forecast` and perhaps `lower` and `upper`."""
    figure, (plot,) = new_figure(height=3.0)
    _draw(plot, observed, [predicted], label)
    return figure


def backtest_chart(
    forecasts: pd.DataFrame, paths: pd.DataFrame, by_step: pd.DataFrame, coverage: float, target: str | None
) -> Figure:
    """For one target, by default the first, from the tables of a `Backtest`."""
    target = target or forecasts["target"].iloc[0]
    check_choice("target", target, forecasts["target"].unique())
    forecasts = _last_run(forecasts[forecasts["target"] == target])
    path = _last_run(paths[paths["target"] == target])
    figure, (latest, errors, covered, free) = new_figure(4, height=2.1)
    starts = np.flatnonzero(forecasts["step"] == 1)
    horizon = int(forecasts["step"].max())
    shown = forecasts.iloc[starts[-max(_FORECASTS_SHOWN, 120 // horizon) :][0] :]
    pieces = [piece for _, piece in shown.groupby((shown["step"] == 1).cumsum().to_numpy())]
    observed = shown["observed"][~shown.index.duplicated()].rename(target)
    _draw(latest, observed, pieces if horizon > 1 else [shown], "forecast")
    latest.set_title("The latest forecasts", loc="left", fontsize=10)

    steps = by_step.loc[target]
    marker = "." if len(steps) < 30 else ""
    for column in steps.columns.drop("coverage"):
        method = column.removesuffix("_rmse")
        errors.plot(steps[column], color=_METHODS[method][1], marker=marker, label=method.replace("_", " "))
    errors.set(ylabel="RMSE", ylim=(0, None))
    covered.plot(steps["coverage"], color=BLUE, marker=marker, label="reached")
    covered.axhline(coverage, color=RED, linewidth=1, linestyle="--", label="target")
    covered.set(ylabel="coverage", ylim=(min(steps["coverage"].min(), coverage) - 0.1, 1.005))
    covered.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    for plot, title in (
        (errors, "Error by steps ahead"),
        (covered, "Observations inside the interval, by steps ahead"),
    ):
        plot.xaxis.set_major_locator(MaxNLocator(integer=True))
        plot.set_title(title, loc="left", fontsize=10)
        legend_above(plot, borderaxespad=0)

    simulated = path["free_run"].mask(path["diverged"]).to_frame("forecast")
    _draw(free, path["observed"].rename(target), [simulated], "free run")
    ending = ": diverged" if path["diverged"].any() else ""
    free.set_title(f"Free run from the first origin{ending}", loc="left", fontsize=10)
    return figure


def error_chart(forecasts: pd.DataFrame, target: str | None) -> Figure:
    """The scatter plot and the absolute errors of Trigo Galdames's thesis, from a backtest's forecasts."""
    target = target or forecasts["target"].iloc[0]
    check_choice("target", target, forecasts["target"].unique())
    own = forecasts[forecasts["target"] == target]
    figure, (scatter, course) = new_figure(1, 2, height=3.4, width_ratios=(2, 3))
    observed, forecast = own[["observed", "forecast"]].dropna().to_numpy().T
    shown = np.random.default_rng(0).permutation(len(observed))[:_MOST_POINTS]
    scatter.scatter(
        observed[shown], forecast[shown], s=5, color=BLUE, alpha=0.4, linewidths=0, rasterized=True
    )
    ends = np.array([observed.min(), observed.max()])
    scatter.plot(ends, ends, color=GREY, linewidth=1, linestyle="--")
    title = "Forecast against observed"
    if np.ptp(observed) > 0 and np.ptp(forecast) > 0:
        line = stats.linregress(observed, forecast)
        scatter.plot(ends, line.slope * ends + line.intercept, color=RED, linewidth=1)
        sign = "-" if line.intercept < 0 else "+"
        title = f"y = {line.slope:.3g} x {sign} {abs(line.intercept):.3g},  R² = {line.rvalue**2:.3f}"
    scatter.set(xlabel=f"observed {literal(target, 30)}", ylabel="forecast")
    scatter.set_title(title, loc="left", fontsize=10)

    last = _last_run(own)
    errors = (last["observed"] - last["forecast"]).abs().groupby(level=0).mean()
    # The peaks are the point of this plot, so it is not thinned.
    where = errors.index.tz_localize(None) if isinstance(errors.index, pd.DatetimeIndex) else errors.index
    course.plot(where.to_numpy(), errors.to_numpy(), color=BLUE, linewidth=0.6, rasterized=True)
    course.set(ylim=(0, None), xmargin=0)
    course.set_title("Absolute error, averaged over the forecasts of a row", loc="left", fontsize=10)
    label_abscissa(course, where.to_numpy())
    return figure


def write_forecast_report(  # noqa: PLR0913 (the sections of the page)
    path: str | os.PathLike[str],
    title: str,
    sentences: list[str],
    charts: Mapping[str, Figure],
    metrics: Mapping[str, Any] | None = None,
    details: Mapping[str, tuple[pd.DataFrame, Figure]] | None = None,
) -> None:
    """A page with a chart for each target, any `metrics`, and any `details`: all measures, with plots."""
    names = {method: name for method, (name, _) in _METHODS.items()}
    write_page(
        path,
        "forecast.html",
        title=title,
        sentences=sentences,
        charts=charts,
        metrics=metrics,
        names=names,
        details=details,
        measures=_MEASURES,
    )


def backtest_sentences(summary: Mapping[str, Any]) -> list[str]:
    """What a backtest's summary says, in words."""
    sentences = [
        f"Checked {counted(summary['origins'], 'forecast')} of {counted(summary['horizon'], 'step')}."
    ]
    for target, methods in summary["metrics"].items():
        own = methods["forecast"]
        baselines = " and ".join(
            f"{methods[method]['rmse']:.4g} for the {method.replace('_', ' ')} one"
            for method in ("naive", "seasonal_naive")
            if method in methods
        )
        percentage = f" (MAPE {own['mape']:.3g} %)" if "mape" in own else ""
        sentences.append(
            f"{target}: the RMSE is {own['rmse']:.4g}{percentage} for the forecast, against {baselines}. The "
            f"{100 * summary['promised_coverage']:g} % intervals hold {100 * own['coverage']:.1f} %. "
            f"One step ahead the RMSE is {methods['one_step']['rmse']:.4g}, and in free run "
            f"{methods['free_run']['rmse']:.4g}."
        )
    if bridged := summary.get("bridged_rows"):
        sentences.append(
            f"The inputs are missing in {counted(bridged, 'row')}. The free run crosses them on interpolated "
            f"inputs, and is scored on {counted(summary['free_run_rows'], 'row')}."
        )
    if summary["diverged_forecasts"]:
        sentences.append(f"{summary['diverged_forecasts']:,} forecasts diverged.")
    if summary["free_run_diverged"]:
        sentences.append("The free run diverged, so do not simulate with this model.")
    return sentences


def _last_run(table: pd.DataFrame) -> pd.DataFrame:
    return (table[table["run"] == table["run"].iloc[-1]] if "run" in table else table).set_index("time")


def _draw(plot: Axes, observed: pd.Series, predictions: list[pd.DataFrame], label: str) -> None:
    if 0 < observed.count() < len(observed) / 2:  # Lone readings would draw no line.
        plot.plot(*_points(observed.dropna()), ".", color=INK, markersize=3, label="observed", zorder=3)
    elif observed.notna().any():
        plot.plot(*_points(observed), color=INK, linewidth=0.7, label="observed")
    for number, table in enumerate(predictions):
        hidden = "_" if number else ""  # Matplotlib leaves such labels out of the legend.
        marker = "." if len(table) == 1 else ""
        plot.plot(*_points(table["forecast"]), color=BLUE, linewidth=1, marker=marker, label=hidden + label)
        if "lower" in table:
            (where, lower) = _points(table["lower"])
            (_, upper) = _points(table["upper"])
            plot.fill_between(
                where, lower, upper, color=BLUE, alpha=0.2, linewidth=0, label=f"{hidden}interval"
            )
        if "known" in table and not table["known"].all():
            plot.plot(
                *_points(table["forecast"].mask(table["known"])), ".", color=AMBER, label="unknown conditions"
            )
    plot.set(ylabel=literal(observed.name, 30), xmargin=0)
    if isinstance(predictions[0].index, pd.DatetimeIndex):
        label_times(plot)
    legend_above(plot, borderaxespad=0)


def _points(series: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Thin a series to a few thousand points, with times on the wall clock."""
    series = series.iloc[:: -(-len(series) // _MOST_POINTS)]
    index = series.index.tz_localize(None) if isinstance(series.index, pd.DatetimeIndex) else series.index
    return index.to_numpy(), series.to_numpy()
