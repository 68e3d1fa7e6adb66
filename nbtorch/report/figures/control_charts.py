"""A monitor's control charts."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from nbtorch.report.digest import Digest
from nbtorch.report.page import (
    BLUE,
    RED,
    STATE_COLOURS,
    broken_at,
    label_abscissa,
    legend_above,
    literal,
    new_figure,
)


def control_charts(digest: Digest) -> Figure:
    """The score and each statistic against its limit, shaded by state."""
    statistics = digest.about["statistics"]
    names = ["score", *statistics] if len(statistics) > 1 else ["score"]
    figure, axes = new_figure(len(names), height=2.8 if len(names) == 1 else 1.8, sharex=True)
    where = digest.abscissa(digest.scores.index, digest.positions)
    gaps = digest.gaps(digest.scores.index, digest.positions)
    for plot, name in zip(axes, names, strict=True):
        values = digest.scores[name].to_numpy()
        limit = digest.about["limits"][name]
        positive = values[(values > 0) & np.isfinite(values)]
        floor = max(min(positive.min(initial=limit), limit / 2), limit / 1000)
        plot.plot(
            *broken_at(gaps, where, values.clip(floor, 1e100)), color=BLUE, linewidth=0.7, label="statistic"
        )
        plot.axhline(limit, color=RED, linewidth=1, linestyle="--", label="limit")
        plot.set(yscale="log", ylabel=literal(name), xmargin=0)
        if positive.max(initial=limit) < 100 * floor:
            plot.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        plot.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        plot.yaxis.set_minor_formatter(NullFormatter())
        _shade_states(plot, digest, where, gaps)
    legend_above(axes[0])
    label_abscissa(axes[-1], where)
    return figure


def _shade_states(plot: Axes, digest: Digest, where: np.ndarray, gaps: np.ndarray) -> None:
    edges = date2num(where) if where.dtype.kind == "M" else where.astype(float)
    (edges,) = broken_at(gaps, edges)
    masks = {
        state: (digest.scores["state"] == state).to_numpy() for state in STATE_COLOURS if state != "normal"
    }
    if digest.events:
        first_rows = np.array([event.first_row for event in digest.events])
        last_rows = np.array([event.last_row for event in digest.events])
        latest = np.searchsorted(first_rows, digest.positions, side="right") - 1
        masks["fault"] = (latest >= 0) & (digest.positions <= last_rows[latest])
    for state, rows in masks.items():
        mask = np.insert(rows, gaps, False)
        changes = np.flatnonzero(np.diff(mask, prepend=False, append=False)).clip(max=len(edges) - 1)
        if len(changes):
            plot.broken_barh(
                list(zip(edges[changes[::2]], edges[changes[1::2]] - edges[changes[::2]], strict=True)),
                (0, 1),
                transform=plot.get_xaxis_transform(),
                color=STATE_COLOURS[state],
                alpha=0.5 if state == "unscored" else 0.16,
                linewidth=0,
                label="event" if state == "fault" else state,
            )
