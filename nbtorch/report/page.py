"""What every report shares: the look of its figures, and one self-contained HTML page."""

from __future__ import annotations

import base64
import io
import os
import warnings
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
from markupsafe import Markup

from nbtorch import __version__
from nbtorch.files import write_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

INK = "#1f2933"
BLUE = "#1f6fb2"
RED = "#c8372d"
AMBER = "#d98e04"
GREEN = "#2e8b57"
GREY = "#8a949e"
STATE_COLOURS = {"normal": GREEN, "fault": RED, "unknown": AMBER, "stopped": GREY, "unscored": "#d5dade"}

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "date.converter": "concise",
    "legend.frameon": False,
    "svg.fonttype": "none",  # The browser draws the text, in whatever script it is.
    "svg.hashsalt": "nbtorch",
}


def new_figure(
    rows: int = 1, columns: int = 1, *, height: float = 2.0, width: float = 10.0, **options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure in the reports' style, `height` inches a row, and its axes as a flat list."""
    import matplotlib

    from nbtorch.report.figures.shown_figure import ShownFigure

    with matplotlib.rc_context(_STYLE):
        figure = ShownFigure(figsize=(width, height * rows), layout="constrained")
        axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for plot in axes:
        plot.tick_params(labelsize=8, colors=INK)
    return figure, axes


def legend_above(plot: Axes, **options: Any) -> None:
    """A legend in one line above the right end of a plot, where it hides nothing."""
    plot.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=6, frameon=False, fontsize=8, **options)


def label_times(plot: Axes) -> None:
    """Write the abscissa as dates, as many as fit, without repeating what they share."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    plot.xaxis_date()
    if plot.get_position().width < 0.5:
        plot.xaxis.set_major_locator(AutoDateLocator(minticks=2, maxticks=5))
    plot.xaxis.set_major_formatter(ConciseDateFormatter(plot.xaxis.get_major_locator()))


def label_abscissa(plot: Axes, where: np.ndarray) -> None:
    """Label the x axis with times or with rows, whichever `where` holds."""
    if where.dtype.kind == "M":
        label_times(plot)
    else:
        plot.set_xlabel("row", fontsize=8)


def broken_at(gaps: np.ndarray, where: np.ndarray, *curves: Any) -> list[np.ndarray]:
    """An abscissa and its curves with a missing point in each gap, so that no line runs across."""
    blanked = (np.insert(np.asarray(curve, dtype=float), gaps, np.nan) for curve in curves)
    return [np.insert(where, gaps, where[gaps - 1]), *blanked]


def literal(text: object, longest: int = 60) -> str:
    """A user's text as a plot must be given it: matplotlib reads `$...$` as a formula."""
    shown = "".join(character if character.isprintable() else " " for character in str(text))
    return (shown if len(shown) <= longest else f"{shown[: longest - 1]}…").replace("$", r"\$")


def image(figure: Figure, alt: str) -> Markup:
    """An `<img>` element that carries the figure inside it."""
    import matplotlib

    drawing = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(drawing, format="svg", metadata={"Date": None})
    encoded = base64.b64encode(drawing.getvalue()).decode()
    return Markup('<img alt="{}" src="data:image/svg+xml;base64,{}">').format(alt, encoded)


def write_page(path: str | os.PathLike[str], template: str, **context: Any) -> None:
    """Fill a template of `report/templates/`, escaping every value, and write it atomically."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nbtorch.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"image": image, "version": __version__}
    write_text(path, environment.get_template(template).render(context))
