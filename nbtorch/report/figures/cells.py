"""The figures of prediction-detection: a map of the alarmed cells, and the detectors' ROC curves."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nbtorch.report.page import AMBER, BLUE, GREEN, GREY, INK, RED, literal, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LABELS = 8
_FEW_CELLS = 36
_TWO_NUMBERS = re.compile(r"(\D*)(\d+)(\D+)(\d+)(\D*)")


def cell_figures(about: Mapping[str, Any], alarm_counts: pd.Series) -> list[tuple[str, Figure]]:
    """Titles and figures for a monitor with window detectors; nothing for any other.

    Args:
        about: The monitor's `summary_`.
        alarm_counts: For each sensor, the alarmed rows that it took part in.
    """
    curves = {name: facts["roc"] for name, facts in about.get("detectors", {}).items() if "roc" in facts}
    if not curves:
        return []
    counts = alarm_counts.reindex(about["sensors"], fill_value=0)
    cells = [("Alarmed cells", cell_map(counts))] if len(counts) > 1 else []
    return [
        *cells,
        ("ROC curves, for events added to simulated noise like the model's errors", roc_curves(curves)),
    ]


def cell_map(alarm_counts: pd.Series) -> Figure:
    """Cells named by two numbers, such as `r03_a17`, lie where those say; any others in reading order."""
    from matplotlib.colors import ListedColormap
    from matplotlib.ticker import MaxNLocator

    names = [str(name) for name in alarm_counts.index]
    counts = alarm_counts.to_numpy(float)
    named_places = _places(names)
    places = np.column_stack(np.divmod(range(len(names)), math.ceil(math.sqrt(2 * len(names)))))
    places = places if named_places is None else named_places
    (top, left) = places.min(0)
    (bottom, right) = places.max(0)
    grid = np.full((bottom - top + 1, right - left + 1), np.nan)
    grid[tuple((places - [top, left]).T)] = counts

    figure, (plot,) = new_figure(height=float(np.clip(8 * len(grid) / grid.shape[1], 1.2, 4.5)))
    extent = (left - 0.5, right + 0.5, bottom + 0.5, top - 0.5)
    options: dict[str, Any] = {"extent": extent, "aspect": "auto", "interpolation": "none"}
    plot.imshow(0 * grid, cmap=ListedColormap(["#e8ecef"]), **options)
    most = max(counts.max(), 1)
    picture = plot.imshow(np.where(grid > 0, grid, np.nan), cmap="autumn_r", vmin=0, vmax=most, **options)
    figure.colorbar(picture, ax=plot, label="alarmed rows", ticks=MaxNLocator(5, integer=True))
    plot.set_title(f"{(counts > 0).sum():,} of {len(counts):,} cells alarmed")
    plot.locator_params(integer=True)
    if named_places is None:
        plot.set_axis_off()
    is_small = len(names) <= _FEW_CELLS
    gravest = np.argsort(-counts, kind="stable")[: min(_MOST_LABELS, int((counts > 0).sum()))]
    for cell in range(len(names)) if is_small else gravest:
        row, column = places[cell]
        height, alignment = (row, "center") if is_small else (row - 0.5, "bottom")
        plot.text(column, height, literal(names[cell], 20), ha="center", va=alignment, fontsize=8, color=INK)
    return figure


def roc_curves(curves: Mapping[str, Mapping[str, Any]]) -> Figure:
    """One panel an event, with a curve for each detector and one for the energy detector."""
    first = next(iter(curves.values()))
    rates = first["false_alarm_rates"]
    lines = {"energy": first["energy_alarm_rates"]}
    lines |= {name: roc["alarm_rates"] for name, roc in curves.items()}
    figure, plots = new_figure(1, len(lines["energy"]), height=2.8, sharey=True)
    for plot, event in zip(plots, lines["energy"], strict=True):
        for (name, found), colour in zip(lines.items(), (GREY, BLUE, GREEN, AMBER, RED), strict=False):
            plot.semilogx(rates, found[event], color=colour, label=name)
        plot.set_title(f"{event.capitalize()}: {'higher' if event == 'ramp' else 'lower'} is better")
        plot.set(xlabel="false alarm rate of one cell", ylim=(-0.02, 1.02))
    plots[0].set_ylabel("share of events found")
    plots[0].legend(frameon=False, fontsize=8, loc="lower right")
    return figure


def _places(names: list[str]) -> np.ndarray | None:
    """The numbers in the names, if they are a row and a column of one fairly full grid. Shape: [m, 2]."""
    matches = [match for name in names if len(name) < 40 and (match := _TWO_NUMBERS.fullmatch(name))]
    if len(matches) < len(names) or len({match.group(1, 3, 5) for match in matches}) > 1:
        return None
    places = np.array([match.group(2, 4) for match in matches], dtype=float)
    is_grid = len(np.unique(places, axis=0)) == len(names) and (np.ptp(places, axis=0) + 1).prod() <= 4 * len(
        names
    )
    return places.astype(int) if is_grid and places.max() < 1e9 else None
