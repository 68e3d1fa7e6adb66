"""The HTML report of a plant: which component, since when, and from where."""

import os

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from nbtorch.data.runs import describe_row, time_index
from nbtorch.report.detection import first_screen, longest_events, subtitle
from nbtorch.report.digest import Digest
from nbtorch.report.explorer import explorer
from nbtorch.report.figures.band import band_figures
from nbtorch.report.figures.control_charts import control_charts
from nbtorch.report.page import STATE_COLOURS, literal, new_figure, write_page
from nbtorch.report.plant_digest import PlantDigest
from nbtorch.report.summary import gravest, missing_readings, muted_note, reading_notes, state_of, verdict
from nbtorch.report.traces import Traces
from nbtorch.results.component_states import DISTURBED, EXTERNAL, FED_BACK, INCOMING
from nbtorch.wording.numbers import number

_BINS = 700
_MOST_RELATIONS = 8
_LOOKS = {  # In the order of FINDINGS.
    "stopped": STATE_COLOURS["stopped"],
    "unscored": STATE_COLOURS["unscored"],
    "normal": "#cfe8d9",
    "unknown: new inputs": "#f0c060",
    "unknown: fault upstream": "#b9a5d8",
    "unknown: its own past": "#d9731a",
    "fault, incoming": "#6f4fa8",
    "fault, internal": STATE_COLOURS["fault"],
}


def write_report(
    path: str | os.PathLike[str], digest: PlantDigest, traces: Traces, asset: str | None, source: str | None
) -> None:
    """Write one HTML file that needs no network. `asset` and `source` name the plant and the data."""
    events = digest.events()
    troubled = sorted(digest.relations.items(), key=lambda item: item[1].states["normal"])
    write_page(
        path,
        "plant.html",
        about=digest.about,
        state=state_of(digest.whole),
        asset=asset or digest.about["name"],
        subtitle=subtitle(digest.whole, source),
        sentences=[_verdict(digest)],
        remarks=_remarks(digest),
        **first_screen(digest.whole, None),
        explorer=explorer(digest.whole, traces),
        has_band=False,
        tree=component_tree(digest),
        components=digest.components().to_dict("index"),
        events=longest_events(events),
        event_count=len(events),
        figures={name: _figures(own) for name, own in troubled[:_MOST_RELATIONS]},
        moment=describe_row,
        digits=number,
    )


def sentences(digest: PlantDigest) -> list[str]:
    """For the terminal: the verdict, the gravest findings and advisories, then what qualifies them."""
    said = _verdict(digest)
    return [said, *gravest(digest.whole, said), *_remarks(digest)]


def _verdict(digest: PlantDigest) -> str:
    findings = digest.whole.findings
    said = verdict(digest.whole)
    if not len(digest.whole.events):
        return said
    for finding in findings:
        if finding.events and finding.place is not None and finding.place.origin == "internal":
            return f"{said} The most severe inside a component is in {finding.place.component}."
    return f"{said} None came from inside a component."


def _remarks(digest: PlantDigest) -> list[str]:
    said = muted_note(digest.whole)
    history = digest.history()
    for path in dict.fromkeys(own["component"] for own in digest.about["relations"].values()):
        own = digest.history(path)
        for findings, what in (
            ((DISTURBED, INCOMING), "was disturbed by a fault that arrived through its inputs"),
            ((FED_BACK,), "had familiar inputs but an unfamiliar past of its own, as after a lasting fault"),
        ):
            if (share := np.isin(own, findings).mean()) > 0.05:
                said.append(f"In {100 * share:.3g} % of the rows, {path} {what}.")
    if share := (history == EXTERNAL).mean():
        said.append(f"In {100 * share:.3g} % of the rows, some component had inputs outside what it learned.")
    return said + missing_readings([digest.whole]) + reading_notes(digest.relations.values())


def component_tree(digest: PlantDigest) -> Figure:
    """A strip for each component. A stretch shows a fault if it holds any, and otherwise its usual state."""
    paths = digest.about["components"]
    bins = min(_BINS, digest.rows)
    stretch = np.arange(digest.rows) * bins // digest.rows
    strips = []
    for path in (None, *paths):
        counts = np.bincount(stretch * len(_LOOKS) + digest.history(path), minlength=bins * len(_LOOKS))
        counts = counts.reshape(bins, -1)
        faults = counts[:, INCOMING:]
        strips.append(np.where(faults.any(1), INCOMING + faults.argmax(1), counts.argmax(1)))
    figure, (plot,) = new_figure(height=min(1.0 + 0.28 * len(strips), 30))
    plot.imshow(
        np.array(strips),
        cmap=ListedColormap(list(_LOOKS.values())),
        vmin=-0.5,
        vmax=len(_LOOKS) - 0.5,
        aspect="auto",
        interpolation="nearest",
        extent=(0, digest.rows, len(strips) - 0.5, -0.5),
    )
    plot.hlines(np.arange(len(paths)) + 0.5, 0, digest.rows, color="white", linewidth=3)
    labels = [literal(digest.about["name"], 30)]
    labels += [
        "\u2003\u2003" * path.count("/") + "└ " + literal(path.rpartition("/")[2], 30) for path in paths
    ]
    plot.set_yticks(range(len(labels)), labels, horizontalalignment="left")
    plot.tick_params("y", length=0, pad=10 + 5 * max(len(label) + label.count("\u2003") for label in labels))
    plot.set_xticks(*_ticks(next(iter(digest.relations.values()))))
    plot.spines["left"].set_visible(False)
    shown = [
        Patch(color=colour, label=label)
        for n, (label, colour) in enumerate(_LOOKS.items())
        if n in np.array(strips)
    ]
    figure.legend(handles=shown, loc="outside upper right", ncols=5, frameon=False, fontsize=8)
    return figure


def _ticks(digest: Digest) -> tuple[np.ndarray, list[str]]:
    kept = np.searchsorted(digest.positions, np.linspace(0, digest.rows - 1, 7))
    positions = digest.positions[kept]
    times = time_index(digest.scores.index)
    if times is None:
        return positions, [f"row {position}" for position in positions]
    is_brief = times.max() - times.min() < pd.Timedelta("10min")
    return positions, list(times[kept].strftime("%Y-%m-%d\n%H:%M:%S" if is_brief else "%Y-%m-%d\n%H:%M"))


def _figures(digest: Digest) -> list[tuple[str, Figure]]:
    figures = band_figures(digest)
    return figures if "band" in digest.scores else [("Control chart", control_charts(digest)), *figures]
