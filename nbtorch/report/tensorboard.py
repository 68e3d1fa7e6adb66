"""A fitted monitor's pages in TensorBoard: its residuals by sensor, and its calibration."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter
from torch.utils.tensorboard import SummaryWriter

from nbtorch.report.page import BLUE, GREY, RED, literal, new_figure

_MOST_SENSORS = 60  # TensorBoard draws a card for each, and grows slow with hundreds.
_BINS = 60
_PARTS = 10  # The steps of a histogram: enough to show a drift, with rows enough in each.


class RateCheck(NamedTuple):
    """A false alarm rate that was asked for, and what held-out rows reached, with its 95 % interval."""

    asked: float
    reached: float
    low: float
    high: float


class Pages(NamedTuple):
    """What is shown of one monitor.

    Attributes:
        residuals: `observed - expected` on the training record, in each sensor's units.
        errors: Each sensor's usual error as a share of its standard deviation.
        is_held_out: Whether those errors are from rows that the model did not learn from.
        reference: The scores on which the limit was set, as multiples of it.
        rate: The false alarm rate in force.
        checks: The calibration at several rates, if the limit rule checks itself.
        charts: The control charts of the end of the record.
    """

    residuals: pd.DataFrame
    errors: Mapping[str, float]
    is_held_out: bool
    reference: np.ndarray
    rate: float
    checks: list[RateCheck]
    charts: Figure


def write_pages(folder: Path, pages: Pages) -> None:
    """Write the pictures and histograms. Of many sensors, those that are explained worst are shown."""
    worst = dict(sorted(pages.errors.items(), key=lambda item: -item[1])[:_MOST_SENSORS])
    figures = {
        "control_charts": pages.charts,
        "residuals/error_by_sensor": _error_bars(worst, pages.is_held_out),
        "calibration/false_alarm_rate": _calibration(pages),
    }
    with SummaryWriter(str(folder)) as writer:
        for name, figure in figures.items():
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
            writer.add_image(name, np.asarray(canvas.buffer_rgba())[..., :3], dataformats="HWC")
        for sensor in worst:
            _write_by_part(
                writer, f"residuals_by_tenth_of_record/{sensor}", pages.residuals[sensor].to_numpy()
            )
        _write_by_part(writer, "calibration/score_over_limit_by_tenth", pages.reference)


def _write_by_part(writer: SummaryWriter, name: str, values: np.ndarray) -> None:
    for step, part in enumerate(np.array_split(values, _PARTS), start=1):
        if len(finite := part[np.isfinite(part)]):
            writer.add_histogram(name, finite, step, max_bins=_BINS)


def _error_bars(errors: Mapping[str, float], is_held_out: bool) -> Figure:
    figure, (plot,) = new_figure(height=1.2 + 0.2 * len(errors), width=7)
    bars = plot.barh(range(len(errors)), [100 * share for share in errors.values()], color=BLUE)
    plot.bar_label(bars, fmt="%.0f", fontsize=8, padding=2)
    plot.set_yticks(range(len(errors)), [literal(name) for name in errors])
    plot.invert_yaxis()
    plot.margins(x=0.08, y=0.01)
    plot.set_title(f"Error of the expected value, on {'held-out' if is_held_out else 'training'} rows")
    plot.set_xlabel("% of the sensor's standard deviation")
    return figure


def _calibration(pages: Pages) -> Figure:
    columns = 2 if pages.checks else 1
    figure, plots = new_figure(1, columns, height=3.5, width=5 * columns)
    in_percent = FuncFormatter(lambda share, _: f"{100 * share:g} %")
    scores = np.sort(pages.reference[np.isfinite(pages.reference)])[::-1]
    plots[0].semilogy(scores, np.arange(1, len(scores) + 1) / len(scores), color=BLUE)
    plots[0].axvline(1, color=RED, label="limit")
    plots[0].axhline(pages.rate, color=GREY, linestyle="--", label="rate asked for")
    plots[0].set(
        title="Calibration rows above a score", xlabel="score / limit", xlim=(0, np.clip(scores[0], 1.2, 5))
    )
    if pages.checks:
        asked, reached, low, high = np.array(pages.checks).T
        plots[1].plot(asked, asked, color=GREY, linestyle="--", label="as asked")
        plots[1].fill_between(asked, low, high, color=BLUE, alpha=0.2, linewidth=0, label="95 % interval")
        plots[1].plot(asked, reached, color=BLUE, marker="o", label="reached")
        plots[1].set(title="False alarms on held-out rows", xlabel="rate asked for", xscale="log")
        plots[1].set_yscale("symlog", linthresh=asked[0])  # A rate of 0 must show too.
        plots[1].set_ylim(bottom=0)
        plots[1].xaxis.set_major_formatter(in_percent)
    for plot in plots:
        plot.yaxis.set_major_formatter(in_percent)
        plot.legend(fontsize=8, frameon=False)
    return figure
