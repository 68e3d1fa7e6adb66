"""The figures of the identification report: correlograms, sensitivity plots and residuals."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from nbtorch.report.page import AMBER, BLUE, GREY, INK, RED, literal, new_figure

_MOST_REGRESSORS = 40
_MOST_LABELS = 8
_MOST_INPUTS = 6


def sensitivity_figure(table: pd.DataFrame, all_scores: np.ndarray, kept: Collection[str]) -> Figure:
    """The scores, the histogram of each slope, and each slope's mean against its deviation.

    Args:
        table: One output's slopes, a column a regressor.
        all_scores: A score for each regressor.
        kept: The regressors to draw in colour.
    """
    shown = np.sort(np.argsort(-all_scores)[:_MOST_REGRESSORS])
    scores = all_scores[shown]
    slopes = table.to_numpy()[:, shown]
    names = [literal(name, 28) for name in table.columns[shown]]
    colours = [BLUE if name in kept else GREY for name in table.columns[shown]]
    figure, (bars, histograms, points) = new_figure(1, 3, height=max(2.6, 0.9 + 0.22 * len(shown)))

    bars.barh(range(len(shown)), scores, color=colours)
    bars.set(title="Score", xlabel="95th percentile of |slope|, relative", xlim=(0, 1.02))
    bars.set_yticks(range(len(shown)), names)
    reach = 1.1 * np.quantile(np.abs(slopes), 0.99, axis=0).max() or 1.0
    for row, (column, colour) in enumerate(zip(slopes.T, colours, strict=True)):
        counts, edges = np.histogram(column, 61, (-reach, reach))
        histograms.stairs(
            row + 0.4 - 0.8 * counts / max(counts.max(), 1),
            edges,
            baseline=row + 0.4,
            fill=True,
            color=colour,
        )
    histograms.axvline(0, color=INK, linewidth=0.5)
    histograms.set(title="Histogram", xlabel="slope, standardised", yticks=[])
    for axes in (bars, histograms):
        axes.set_ylim(len(shown) - 0.4, -0.6)

    means = slopes.mean(0)
    deviations = slopes.std(0)
    points.scatter(means, deviations, s=18, color=colours, zorder=2)
    top = max(deviations.max(), 0.05 * reach)
    labelled = [p for p in np.argsort(-scores)[:_MOST_LABELS] if scores[p] > 0.2 or colours[p] == BLUE]
    for rank, position in enumerate(sorted(labelled, key=lambda p: means[p])):
        offset = (0, 5 + 9 * (rank % 3) if deviations[position] < 0.1 * top else 5)
        spot = (means[position], deviations[position])
        points.annotate(names[position], spot, offset, textcoords="offset points", ha="center", fontsize=7)
    points.axvline(0, color=INK, linewidth=0.5)
    points.set(
        title="Mean and deviation", xlabel="mean slope", ylabel="deviation", ylim=(-0.05 * top, 1.2 * top)
    )
    points.margins(x=0.2)
    return figure


def correlogram_figure(autocorrelation: np.ndarray, partial: np.ndarray, count: int) -> Figure:
    """A series' two correlograms, each over the lags from 0, with the band of `count` random rows."""
    figure, plots = new_figure(1, 2, height=2.3)
    for plot, values, title in zip(
        plots, (autocorrelation, partial), ("Autocorrelation", "Partial autocorrelation"), strict=True
    ):
        plot.bar(range(1, len(values)), values[1:], color=BLUE)
        plot.set(title=f"{title}, with its 95 % band", xlabel="lag", ylim=(-1.05, 1.05))
        _band(plot, 1.96 / count**0.5, AMBER)
    return figure


def residual_figure(
    residuals: pd.Series, autocorrelation: np.ndarray, curves: dict[str, np.ndarray]
) -> Figure:
    """The residuals in time, their histogram, and their correlations with themselves and the inputs.

    Each correlation is an array over the lags from 0.
    """
    figure, (course, histogram, own, cross) = new_figure(2, 2, height=2.3)
    errors = residuals.to_numpy()
    known = residuals.dropna().to_numpy()
    deviation = known.std() or 1.0
    course.plot(errors, color=BLUE, linewidth=0.6)
    for multiple, colour in ((2, AMBER), (3, RED)):
        _band(course, multiple * deviation, colour)
    course.set(title="Residuals, with 2 and 3 deviations", xlabel="test row")

    edges = histogram.hist(known, 40, density=True, color=BLUE)[1]
    grid = np.linspace(edges[0], edges[-1], 200)
    histogram.plot(grid, stats.norm.pdf(grid, known.mean(), deviation), color=INK, linewidth=1)
    histogram.set(title="Distribution, with a normal curve", xlabel="residual", yticks=[])

    own.bar(range(1, len(autocorrelation)), autocorrelation[1:], color=BLUE)
    own.set(title="Autocorrelation, with its 95 % band", xlabel="lag")
    _band(own, 1.96 / len(known) ** 0.5, AMBER)

    strongest = sorted(curves, key=lambda name: -np.abs(curves[name]).max())[:_MOST_INPUTS]
    if strongest:
        lines = [cross.plot(curves[name], marker=".", linewidth=0.8)[0] for name in strongest]
        cross.legend(lines, [literal(name, 20) for name in strongest], ncols=3, fontsize=7)
        cross.set(title="Correlation with earlier inputs", xlabel="lag")
        _band(cross, 1.96 / len(known) ** 0.5, AMBER)
    else:
        cross.set_visible(False)
    return figure


def _band(axes: Axes, size: float, colour: str) -> None:
    for level in (-size, size):
        axes.axhline(level, color=colour, linewidth=0.8, linestyle="--")
