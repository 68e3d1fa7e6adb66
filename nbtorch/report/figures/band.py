"""The figures of a normal-behaviour monitor: the band round each target, and the density of the inputs."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nbtorch.report.digest import Digest
from nbtorch.report.page import (
    AMBER,
    BLUE,
    INK,
    RED,
    broken_at,
    label_abscissa,
    legend_above,
    literal,
    new_figure,
)

_MOST_BANDS = 6


def band_figures(digest: Digest) -> list[tuple[str, Figure]]:
    """Titled figures of the bands and the density that the scores hold, if any."""
    where = digest.abscissa(digest.scores.index, digest.positions)
    gaps = digest.gaps(digest.scores.index, digest.positions)
    # A blank row in each gap keeps lines and bands from running across it.
    rows = np.insert(np.arange(len(where)), gaps, -1)
    scores = digest.scores.reset_index(drop=True).reindex(rows)
    observed = digest.observed.reset_index(drop=True).reindex(rows)
    (scores.index,) = broken_at(gaps, where)
    prefixes = {sensor: "" if "prediction" in scores else f"{sensor}_" for sensor in observed}
    bands = {
        str(sensor): (observed[sensor], *(scores[prefix + edge] for edge in ("prediction", "lower", "upper")))
        for sensor, prefix in prefixes.items()
        if f"{prefix}prediction" in scores
    }

    def rows_outside(sensor: str) -> int:
        values, _, lower, upper = (column.to_numpy() for column in bands[sensor])
        return int(((values < lower) | (values > upper)).sum())

    figures = [
        (
            f"The normal band of {sensor}",
            _band(scores, sensor, *(column.to_numpy() for column in bands[sensor])),
        )
        for sensor in sorted(bands, key=rows_outside, reverse=True)[:_MOST_BANDS]
    ]
    if "log_density" in scores:
        figures.append(("How familiar the operating conditions were", _density(scores)))
    return figures


def _band(  # noqa: PLR0913 (the four series of a plot)
    scores: pd.DataFrame,
    sensor: str,
    values: np.ndarray,
    prediction: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> Figure:
    """Above, the sensor in its band. Below, the same less the prediction, where a narrow band can be seen."""
    figure, axes = new_figure(2, height=1.9, sharex=True)
    label_abscissa(axes[-1], where := scores.index.to_numpy())
    faulty = (scores["state"] == "fault").to_numpy() & ((values < lower) | (values > upper))
    for plot, origin, label in zip(axes, (0, prediction), (sensor, "less the prediction"), strict=True):
        plot.fill_between(where, lower - origin, upper - origin, color=BLUE, alpha=0.3, lw=0, label="band")
        plot.plot(where, values - origin, color=INK, linewidth=0.5, label="observed")
        if faulty.any():
            plot.plot(where[faulty], (values - origin)[faulty], ".", color=RED, markersize=2, label="fault")
        plot.set(ylabel=literal(label, 28), xmargin=0)
        _shade_unknown(plot, scores, where)
    legend_above(axes[0], markerscale=3)
    return figure


def _density(scores: pd.DataFrame) -> Figure:
    figure, (plot,) = new_figure(height=2.2)
    label_abscissa(plot, where := scores.index.to_numpy())
    margin = (scores["log_density"] - scores["log_density_limit"]).to_numpy() / np.log(10)
    plot.plot(where, margin, color=BLUE, linewidth=0.7, label="density of the conditions")
    plot.axhline(0, color=AMBER, linewidth=1, linestyle="--", label="edge of the confidence region")
    # Far from the data the density falls by thousands of decades, which would flatten all else.
    plot.set_yscale("symlog", linthresh=1)
    plot.yaxis.set_major_formatter("{x:g}")
    plot.set(ylabel="decades above the edge", xmargin=0)
    _shade_unknown(plot, scores, where)
    legend_above(plot)
    return figure


def _shade_unknown(plot: Axes, scores: pd.DataFrame, where: np.ndarray) -> None:
    unknown = (scores["state"] == "unknown").to_numpy()
    if unknown.any():
        stretches = unknown | np.concatenate([[False], unknown[:-1]])
        full_height = plot.get_xaxis_transform()
        plot.fill_between(
            where, 0, 1, stretches, color=AMBER, alpha=0.18, lw=0, transform=full_height, label="unknown"
        )
