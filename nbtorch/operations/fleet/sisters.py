"""Sister assets, sensor by sensor: what sets one apart from the others at the same time.

Each asset's record is averaged into cells of time on a clock that all share. In each cell the fleet's median
is taken away, and with it whatever all have in common, such as the weather. Two things are compared:

    change    observed - expected, by the asset's own model: has it changed more than its sisters?
    level     the reading itself: does it differ from them, even if it always has?
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nbtorch.data.runs import time_index
from nbtorch.monitoring.result import Detection
from nbtorch.results.sensor_facts import SensorFacts
from nbtorch.wording.numbers import amount, duration, number

COLUMNS = ["measure", "period", "offset", "spread", "score", "stands_out", "description"]

_MOST_CELLS = 96
# Sisters differ in level anyway, and it takes more of them to know by how much.
_FEWEST_ASSETS = {"change": 3, "level": 5}
_STANDS_OUT = 5.0  # In robust deviations among the assets. A large fleet has many sensors to be unlucky in.
_LEAST_SPREAD = 0.005  # Sisters that agree within this share of a sensor's range do so by chance.
_RECENT_SHARE = 0.25
_RECENT_WEIGHT = 0.7
_MAD_TO_DEVIATION = 1.4826
_IN_ALARM = 0.1  # A cell is in alarm if this share of its rows is.
_SHARED = 0.5  # An alarm is shared if this share of the assets have it.


def profile(result: Detection) -> dict[str, Any]:
    """An asset's running rows in a few cells. The width is a power of two, so that any two profiles nest."""
    times = time_index(result.scores.index)
    moments = np.arange(len(result.scores)) if times is None else times.as_unit("ns").asi8 / 1e9
    width = 2.0 ** math.ceil(math.log2(max(np.ptp(moments) / _MOST_CELLS, 1e-6)))
    running = (result.scores["state"] != "stopped").to_numpy()
    cells = moments[running] // width
    sensors = [SensorFacts.of(name, result.about) for name in result.observed]
    observed = result.observed.to_numpy()[running]
    deviations = observed - result.expected.to_numpy()[running]
    levels = np.where([sensor.is_angle for sensor in sensors], np.nan, observed)
    alarm = pd.Series(result.scores["alarm"].to_numpy()[running]).groupby(cells).mean()

    def by_sensor(values: np.ndarray) -> dict[str, list[float]]:
        means = pd.DataFrame(values, columns=result.observed.columns).groupby(cells).mean()
        return {str(name): [float(f"{mean:.7g}") for mean in column] for name, column in means.items()}

    return {
        "has_times": times is not None,
        "zone": None if times is None or times.tz is None else times[0].utcoffset().total_seconds(),
        "width": width,
        "cells": alarm.index.tolist(),
        "alarm": alarm.round(3).tolist(),
        "named": list(
            dict.fromkeys([*(own[0] for own in result.findings["sensors"]), *result.advisories["sensor"]])
        ),
        "advisory": next((own.description for own in result.advisories.itertuples() if own.ongoing), None),
        "change": by_sensor(deviations),
        "level": by_sensor(levels),
        "sensors": {
            s.name: {"title": s.title, "unit": s.unit, "error": s.error, "span": s.span()} for s in sensors
        },
    }


@dataclass(frozen=True)
class Comparison:
    """What sets the assets of a fleet apart, and what does not.

    Attributes:
        table: By asset and sensor, the comparison in which it differs most. The furthest apart come first.
        shared: A sentence on alarms that most assets had at once, if there were any.
    """

    table: pd.DataFrame
    shared: str | None

    def standing_out(self) -> pd.DataFrame:
        """The rows of the table that stand out."""
        return self.table[self.table["stands_out"].astype(bool)]


def compare(profiles: Mapping[str, Mapping[str, Any]]) -> Comparison:
    """Compare the assets that have a `profile`. Too few of them give an empty table."""
    has_times = 2 * sum(own["has_times"] for own in profiles.values()) >= len(profiles)
    profiles = {name: own for name, own in profiles.items() if own["has_times"] == has_times and own["cells"]}
    width = max((own["width"] for own in profiles.values()), default=1.0)

    def aligned(values: Mapping[str, Any]) -> pd.DataFrame:
        """Cells by assets."""
        columns = {
            name: pd.Series(own, dtype=float)
            .groupby(np.array(profiles[name]["cells"]) * profiles[name]["width"] // width)
            .mean()
            for name, own in values.items()
        }
        return pd.DataFrame(columns).sort_index()

    found: dict[str, list[tuple[str, dict[str, Any]]]] = {name: [] for name in profiles}
    for sensor in dict.fromkeys(name for own in profiles.values() for name in own["sensors"]):
        owners = {name: own for name, own in profiles.items() if sensor in own["sensors"]}
        facts = pd.DataFrame([own["sensors"][sensor] for own in owners.values()])
        least = np.nanmax([facts["error"].astype(float).median(), _LEAST_SPREAD * facts["span"].median()])
        named = SensorFacts(sensor, facts["title"][0], facts["unit"][0])
        for measure, fewest in _FEWEST_ASSETS.items():
            cells = aligned({name: own[measure][sensor] for name, own in owners.items()})
            cells = cells[cells.count(axis=1) >= fewest]
            apart = cells.sub(cells.median(axis=1), axis=0)
            recent = apart.iloc[-math.ceil(_RECENT_SHARE * len(apart)) :]
            for period, chosen in (("whole", apart), ("recent", recent)) if len(apart) else ():
                offsets = chosen.mean().dropna()
                spread = max(_MAD_TO_DEVIATION * (offsets - offsets.median()).abs().median(), least)
                for name, offset in offsets.items():
                    found[name].append((sensor, _record(named, measure, period, offset, spread)))
    records = {
        (name, sensor): record
        for name, own in found.items()
        for sensor, record in sorted(
            _without_echoes(own, profiles[name]["named"]), key=lambda pair: _weight(pair[1])
        )
    }
    index = pd.MultiIndex.from_tuples(list(records), names=["asset", "sensor"])
    table = pd.DataFrame(list(records.values()), index, COLUMNS)
    alarms = aligned({name: own["alarm"] for name, own in profiles.items()})
    zone = next((own["zone"] for own in profiles.values()), None)
    return Comparison(
        table.sort_values("score", key=abs, ascending=False, kind="stable"),
        _shared(alarms, width, has_times, zone),
    )


def _without_echoes(
    records: list[tuple[str, dict[str, Any]]], named: list[str]
) -> list[tuple[str, dict[str, Any]]]:
    """Where one sensor has changed, the others' expected values may follow it, so only their levels tell."""
    changes = [(abs(own["score"]), sensor) for sensor, own in records if own["measure"] == "change"]
    score, first = max(changes, default=(0.0, ""))
    if score <= _STANDS_OUT:
        return records
    return [
        (sensor, own) for sensor, own in records if own["measure"] == "level" or sensor in (first, *named)
    ]


def _weight(record: Mapping[str, Any]) -> float:
    """The latest part alone is told only if it shows clearly more than the whole does."""
    return abs(record["score"]) * (_RECENT_WEIGHT if record["period"] == "recent" else 1.0)


def _record(sensor: SensorFacts, measure: str, period: str, offset: float, spread: float) -> dict[str, Any]:
    size = amount(sensor, abs(offset))
    when = "in the last quarter of the period" if period == "recent" else "on average"
    what = f"reads {size} {'higher' if offset > 0 else 'lower'} than"
    usual = f"most agree to within {amount(sensor, 2 * spread)}"
    if measure == "change":
        what = f"lies {size} further {'above' if offset > 0 else 'below'} its expected value than"
    return {
        "measure": measure,
        "period": period,
        "offset": float(f"{offset:.4g}"),
        "spread": float(f"{spread:.4g}"),
        "score": round(offset / spread, 2),
        "stands_out": bool(abs(offset) > _STANDS_OUT * spread),
        "description": f"{sensor.title} {what} on its sisters, {when}; {usual}.",
    }


def _shared(alarms: pd.DataFrame, width: float, has_times: bool, zone: float | None) -> str | None:
    counts = alarms.count(axis=1)
    together = alarms.index[
        ((alarms > _IN_ALARM).sum(axis=1) > _SHARED * counts) & (counts >= _FEWEST_ASSETS["change"])
    ]
    if not len(together):
        return None

    def written(position: float) -> str:
        if has_times:
            return str(pd.Timestamp(position + (zone or 0), unit="s").floor("min"))[:16]
        return f"row {number(position, 10)}"

    start = written(together[0] * width)
    end = written((together[-1] + 1) * width)
    length = float(alarms.loc[together].median(axis=1).sum() * width)
    lasted = duration(length, length if has_times else None)
    return (
        f"Most assets were in alarm together for about {lasted}, between {start} and {end}. "
        "That points to a cause that they share, such as the weather, and not to any one of them."
    )
