"""The HTML report of a training run."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from nbtorch.data.runs import describe_row, time_index
from nbtorch.errors import counted, listed
from nbtorch.report.page import (
    AMBER,
    BLUE,
    GREY,
    INK,
    RED,
    broken_at,
    label_abscissa,
    literal,
    new_figure,
    write_page,
)
from nbtorch.results.scored import ScoredRows
from nbtorch.results.sensor_facts import SensorFacts
from nbtorch.wording.numbers import amount, duration, number, percent
from nbtorch.wording.sentences import describe_proposal

RESIDUAL_TESTS = {
    "autocorrelation": (0.5, "slow errors"),
    "tail_share": (0.02, "heavy tails"),
    "spread_ratio": (2.0, "uneven spread"),
    "level_shift": (0.5, "wandering level"),
}
"""The bound of each test, and the name of its failure. These are sizes: with thousands of rows, any plant
would fail a test of significance."""

_CELLS = 400
_MOST_MAPPED = 60
_MOST_DRAWN = 6
_MOST_LISTED = 20
_POORLY_EXPLAINED = 0.5
_OFTEN_MISSING = 0.2
_COVERAGE = {"read": "#9cc3e4", "missing": AMBER, "stopped": GREY, "suspect": RED, "gap": "#ffffff"}


class Suspect(NamedTuple):
    """A stretch of the training record that does not look healthy."""

    sensor: str
    first_row: int
    last_row: int
    description: str


@dataclass(frozen=True)
class Fit:
    """One monitor and its training record.

    Attributes:
        about: What is known of the monitor, with its baseline.
        rows: The record as the finished monitor scores it.
        is_held_out: Whether the baseline's errors are of rows that the model had not seen.
        reference: The scores on which the limit was set, as multiples of it.
        detectable: The smallest bias that is found in each sensor, or None if none is.
        is_tried: Whether those come from a trial on the record, and not from the monitor's own account.
    """

    about: dict[str, Any]
    rows: ScoredRows
    is_held_out: bool
    reference: np.ndarray
    detectable: Mapping[str, float | None]
    is_tried: bool
    suspects: list[Suspect]

    def readings(self) -> pd.DataFrame:
        """The sensors, then the inputs."""
        return pd.concat([self.rows.observed, self.rows.inputs], axis=1)


def write_report(
    path: str | os.PathLike[str], fits: Mapping[str, Fit], asset: str, source: str | None
) -> pd.DataFrame:
    """Write the page for a monitor, or for a plant's relations by name. Returns the table of sensors."""
    first = next(iter(fits.values()))
    labels = first.rows.scores.index
    sensors = pd.concat([_sensors(name, fit) for name, fit in fits.items()])
    suspects = [(fit, suspect) for fit in fits.values() for suspect in fit.suspects]
    concerns = _concerns(fits, sensors, len(suspects))
    advice = concerns + _suggestions(fits, sensors)
    headline = (
        f"The monitor learned {counted(sensors.index.nunique(), 'sensor')} from {counted(len(labels), 'row')}"
    )
    write_page(
        path,
        "training.html",
        asset=asset,
        subtitle=" · ".join(
            filter(None, [source, f"{describe_row(labels[0])} to {describe_row(labels[-1])}"])
        ),
        state="unknown" if concerns else "normal",
        sentences=[
            headline
            + (
                f", with {counted(len(concerns), 'concern')}."
                if concerns
                else ", and nothing speaks against using it."
            )
        ],
        advice=advice,
        concerns=len(concerns),
        record=_record(first),
        coverage=_coverage(fits),
        suspects=[suspect.description for _, suspect in suspects[:_MOST_LISTED]],
        suspect_count=len(suspects),
        suspect_figure=_suspect_figure(suspects[:_MOST_DRAWN]) if suspects else None,
        sensors=[
            (SensorFacts.of(name, fits[row.get("relation", "")].about), row)
            for name, row in sensors.iterrows()
        ],
        fits=fits,
        tests=RESIDUAL_TESTS,
        calibration=_calibration(fits),
        digits=number,
        amount=amount,
        percent=percent,
    )
    return sensors


def _sensors(relation: str, fit: Fit) -> pd.DataFrame:
    records = {}
    is_running = (fit.rows.scores["state"] != "stopped").to_numpy()
    missing = fit.rows.observed[is_running].isna().mean()
    for name in fit.about["sensors"]:
        known = fit.about["baseline"][name]
        bias = fit.detectable.get(name, np.nan)
        bias = np.inf if bias is None else bias
        span = known.get("high", 0) - known.get("low", 0)
        records[name] = {
            **({"relation": relation} if relation else {}),
            "missing_share": missing[name],
            **{key: known.get(key, np.nan) for key in ("low", "high", "error", "explained")},
            "detectable_bias": bias,
            "unwatched": name in fit.about["unwatched"] if "unwatched" in fit.about else bias > span > 0,
            **{key: known.get(key, np.nan) for key in RESIDUAL_TESTS},
        }
    return pd.DataFrame.from_dict(records, orient="index").rename_axis("sensor")


def _concerns(fits: Mapping[str, Fit], sensors: pd.DataFrame, suspects: int) -> list[str]:
    """What could make the alarms wrong."""
    said = []
    left_out = sum(fit.about.get("periods_left_out", 0) for fit in fits.values())
    if suspects > left_out:
        said.append(
            f"Look at the {counted(suspects, 'suspect period')}. The monitor takes what it was trained on as "
            "normal, so leave out any that was a fault or a stop with data.exclude, and train again."
        )
    if left_out:
        said.append(
            f"Training left out {counted(left_out, 'suspect period')} by itself, as long and clearly "
            "abnormal. If that was healthy operation, train with model.robust=false."
        )
    for name, fit in fits.items():
        notes = [fit.about["calibration"].get("doubt"), *fit.about.get("reading_warnings", [])]
        said += [f"{name}: {note}" if name else note for note in notes if note]
    if len(gappy := sensors.index[sensors["missing_share"] > _OFTEN_MISSING].unique()):
        said.append(
            f"Over {percent(_OFTEN_MISSING)} of the readings of {listed(gappy, 4)} are missing. Fix that, "
            "or leave them out with data.ignore."
        )
    return list(dict.fromkeys(said))


def _suggestions(fits: Mapping[str, Fit], sensors: pd.DataFrame) -> list[str]:
    """What could make the monitor keener, and the next step."""
    said = []
    if len(blind := sensors.index[sensors["unwatched"]].unique()):
        said.append(
            f"In {listed(blind, 12)}, a lasting bias would be found only if very large, or not at all; "
            "jumps, noise and a stuck reading may still show. Add sensors that measure the same thing, or "
            "what drives it."
        )
    if len(
        loose := sensors.index[sensors["explained"] < _POORLY_EXPLAINED]
        .unique()
        .difference(blind, sort=False)
    ):
        said.append(
            f"Under half the variance of {listed(loose, 4)} is explained, so only large faults show there."
        )
    if "" in fits and (proposed := fits[""].about.get("proposed_inputs")):
        said.append(describe_proposal(proposed))
    elif not any(fit.about["inputs"] for fit in fits.values()):
        said.append(
            "If some columns are operating conditions, such as load or weather, name them in data.inputs. "
            "New conditions are then called unknown, and not faults."
        )
    if not all(fit.is_held_out for fit in fits.values()):
        said.append(
            "These errors are of training rows, so they are too optimistic. Train with limit=held_out."
        )
    can_accept = "" in fits and fits[""].about["can_accept"]
    return [
        *said,
        "Run detect on a later period that you know, and check its findings before you rely on it."
        + " If one was healthy after all, its report gives the accept command that stops the alarm."
        * can_accept,
    ]


def _record(fit: Fit) -> list[str]:
    scores = fit.rows.scores
    period = fit.about["period_seconds"]
    said = []
    times = time_index(scores.index)
    breaks = np.flatnonzero(fit.rows.starts[1:]) + 1
    if times is None or not period or not times.is_monotonic_increasing:
        said.append(f"{counted(len(scores), 'row')} in {counted(len(breaks) + 1, 'run')}.")
    else:
        whole = (times[-1] - times[0]).total_seconds() + period
        said.append(
            f"{counted(len(scores), 'row')}, one every {duration(1, period)}, cover "
            f"{percent(min(len(scores) * period / whole, 1))} of {duration(0, whole)}."
        )
        if len(breaks):
            steps = (times[breaks] - times[breaks - 1]).total_seconds()
            after = describe_row(times[breaks[steps.argmax()] - 1])
            said.append(
                f"Of {counted(len(breaks), 'gap')}, the longest is {duration(0, steps.max())}, after {after}."
            )
    if stopped := int((scores["state"] == "stopped").sum()):
        said.append(
            f"The plant was stopped in {percent(stopped, len(scores))} of the rows, which were not learned."
        )
    return said


def _where(labels: pd.Index) -> np.ndarray:
    times = time_index(labels)
    if times is None or not times.is_monotonic_increasing:
        return np.arange(len(labels))
    return times.tz_localize(None).to_numpy()


def _coverage(fits: Mapping[str, Fit]) -> Figure:
    """A strip for each column: what became of most of its rows in each stretch of time."""
    where = _where(next(iter(fits.values())).rows.scores.index)
    moments = np.maximum.accumulate((where - where[0]).astype(float))
    cells = min(_CELLS, len(where) // 2)
    cell = np.minimum(moments / (moments[-1] or 1) * cells, cells - 1).astype(int)
    kinds = list(_COVERAGE)
    strips: dict[str, np.ndarray] = {}
    for fit in fits.values():
        stopped = (fit.rows.scores["state"] == "stopped").to_numpy()
        for name, column in fit.readings().items():
            codes = np.where(
                stopped, kinds.index("stopped"), column.isna().to_numpy() * kinds.index("missing")
            )
            counts = np.bincount(cell * len(kinds) + codes, minlength=cells * len(kinds)).reshape(cells, -1)
            strips.setdefault(name, np.where(counts.any(1), counts.argmax(1), kinds.index("gap")))
        for suspect in fit.suspects:
            strips[suspect.sensor][cell[suspect.first_row : suspect.last_row + 1]] = kinds.index("suspect")
    # Of very many columns, those with the most to show.
    chosen = set(sorted(strips, key=lambda name: -np.count_nonzero(strips[name]))[:_MOST_MAPPED])
    names = [name for name in strips if name in chosen]
    figure, (plot,) = new_figure(height=1.0 + 0.17 * len(names))
    colours = np.array([to_rgb(colour) for colour in _COVERAGE.values()])
    label_abscissa(plot, where)
    left = float(plot.xaxis.convert_units(where[0]))
    right = float(plot.xaxis.convert_units(where[-1]))
    picture = colours[np.array([strips[name] for name in names])]
    plot.imshow(picture, aspect="auto", interpolation="none", extent=(left, right, len(names) - 0.5, -0.5))
    plot.hlines(np.arange(len(names)) + 0.5, left, right, color="white", linewidth=1)
    plot.set_yticks(range(len(names)), [literal(name, 30) for name in names])
    key = [Patch(facecolor=colour, edgecolor=GREY, label=kind) for kind, colour in _COVERAGE.items()]
    figure.legend(handles=key, loc="outside upper right", ncols=5, frameon=False, fontsize=8)
    return figure


def _suspect_figure(suspects: list[tuple[Fit, Suspect]]) -> Figure:
    columns = min(len(suspects), 3)
    figure, axes = new_figure(-(-len(suspects) // columns), columns, height=2.1)
    for plot in axes[len(suspects) :]:
        plot.set_axis_off()
    for rank, (plot, (fit, suspect)) in enumerate(zip(axes, suspects, strict=False), 1):
        where = _where(fit.rows.scores.index)
        margin = max(suspect.last_row - suspect.first_row, 60)
        around = slice(max(suspect.first_row - margin, 0), suspect.last_row + margin + 1)
        plot.axvspan(where[suspect.first_row], where[suspect.last_row], color=RED, alpha=0.12, linewidth=0)
        gaps = np.flatnonzero(fit.rows.starts[around][1:]) + 1
        for table, colour in ((fit.rows.expected, BLUE), (fit.readings(), INK)):
            if suspect.sensor in table:
                curve = broken_at(gaps, where[around], table[suspect.sensor].iloc[around])
                plot.plot(*curve, color=colour, linewidth=0.7)
        plot.set_title(f"{rank}. {literal(suspect.sensor, 36)}", loc="left", fontsize=9)
        plot.margins(x=0)
        label_abscissa(plot, where)
    return figure


def _calibration(fits: Mapping[str, Fit]) -> Figure:
    """The share of the calibration rows above each level, which is the false alarm rate of a limit there."""
    figure, (plot,) = new_figure(height=2.8)
    for name, fit in fits.items():
        scores = np.sort(fit.reference[fit.reference > 0])[::-1]
        if len(scores):
            ranks = np.unique(np.geomspace(1, len(scores), 300).astype(int))
            plot.plot(
                scores[ranks - 1],
                100 * ranks / len(fit.reference),
                label=literal(name or "calibration rows", 30),
            )
        plot.plot(1, 100 * fit.about["false_alarm_rate"], "o", color=RED)
    plot.axvline(1, color=RED, linewidth=1, linestyle="--", label="the limit, and the rate asked for")
    plot.set(xscale="log", yscale="log", xlabel="score, as a multiple of the limit", ylabel="% of rows above")
    plot.set_xlim(left=max(plot.get_xlim()[0], 0.03))
    for axis in (plot.xaxis, plot.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    plot.legend(frameon=False, fontsize=8, loc="lower left")
    return figure
