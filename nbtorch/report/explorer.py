"""The data and scripts of the interactive charts, packed to travel inside one page.

`templates/explorer.js` draws them with plotly.js, which comes from the installed plotly package.
"""

import base64
import gzip
import hashlib
import json
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

from nbtorch.files import jsonable
from nbtorch.report.digest import Digest
from nbtorch.report.page import STATE_COLOURS
from nbtorch.report.traces import STATES, Trace, Traces
from nbtorch.results.blocks import block_parts
from nbtorch.results.events import Event
from nbtorch.results.symptoms import Dynamics, Jitter, Move, Spike, Swing, Symptom

BAND_ERRORS = 3.0
"""Half the width of the band round an expected value, in usual errors, unless the monitor has its own."""

_LARGEST = 1e38  # In 32 bits.
_VISIBLE_SHARE = 0.05  # Two levels that differ by less of a deviation look like one line.


def explorer(digest: Digest, traces: Traces) -> dict[str, str]:
    """For the template: the `script`, the packed `library` and `data`, and the `hashes` that may run."""
    script = files("nbtorch.report").joinpath("templates/explorer.js").read_text(encoding="utf-8")
    library, library_hash = _plotly()
    data = _Packer()
    return {
        "script": script,
        "library": library,
        "data": data.packed(_charts(digest, traces, data)),
        "hashes": f"'{_hash(script.encode())}' '{library_hash}'",
    }


def has_region(digest: Digest, traces: Traces) -> bool:
    """Whether there is a confidence region, and the rows held all of its conditions."""
    region = digest.about.get("region")
    return region is not None and set(traces.known.table) == set(region["conditions"])


class _Packer:
    """Arrays as bytes behind a JSON text that says where each lies."""

    def __init__(self) -> None:
        self._bytes = bytearray()

    def __call__(self, values: Any, exact: bool = False) -> dict[str, Any]:
        array = np.asarray(values, dtype=float)
        array = array.astype("<f8") if exact else array.clip(-_LARGEST, _LARGEST).astype("<f4")
        place = {"$at": len(self._bytes), "length": array.size, "exact": exact}
        self._bytes += array.tobytes() + bytes(-array.nbytes % 8)
        return place

    def packed(self, contents: dict[str, Any]) -> str:
        text = json.dumps(jsonable(contents)).encode()
        text += b" " * (-len(text) % 8)
        return _zipped(len(text).to_bytes(8, "little") + text + self._bytes, level=1)


def _charts(digest: Digest, traces: Traces, pack: _Packer) -> dict[str, Any]:
    about = digest.about
    whole = traces.whole
    limits = digest.about["limits"]
    where = digest.abscissa(digest.scores.index, digest.positions)
    scores_x = _numbers(where)
    whole_x = _abscissa(digest, whole)
    close_ups = [own for own in traces.close_ups.values() if own.observed.width < whole.observed.width]
    events = digest.events
    rows = np.concatenate([digest.positions, _rows(whole)])
    x = np.concatenate([scores_x, whole_x])
    edges = np.array([[event.first_row, event.last_row] for event in events], dtype=np.int64).reshape(-1, 2)
    if events:
        labels = pd.Index([label for event in events for label in (event.start, event.end)])
        rows = np.concatenate([rows, edges.ravel()])
        x = np.concatenate([x, _numbers(digest.abscissa(labels, edges.ravel()))])
    rows, firsts = np.unique(rows, return_index=True)

    def ratios(name: str) -> np.ndarray:
        return digest.scores[name].to_numpy() / limits[name]

    statistics = about["statistics"] if len(about["statistics"]) > 1 else []
    named = [name for finding in digest.findings for name in finding.sensors]
    named += [advisory.sensor for advisory in digest.advisories]
    leading = [name for name in named if name in about["sensors"]]
    return {
        "isTime": where.dtype.kind == "M",
        "step": 1000 * about["period_seconds"]
        if where.dtype.kind == "M" and about["period_seconds"]
        else None,
        "rows": pack(rows, exact=True),
        "rowsX": pack(np.maximum.accumulate(x[firsts]), exact=True),
        "order": [about["sensors"].index(name) for name in dict.fromkeys([*leading, *about["sensors"]])],
        "sensors": [
            {
                "name": s.name,
                "title": s.title,
                "unit": s.unit,
                "error": s.error,
                "reach": BAND_ERRORS * s.error,
            }
            for s in whole.sensors
        ],
        "inputs": list(range(len(about["sensors"]), len(whole.sensors))),
        "whole": _trace(whole, whole_x, limits["score"], pack),
        "closeUps": [_trace(own, _abscissa(digest, own), limits["score"], pack) for own in close_ups],
        "states": [
            {"name": state, "colour": STATE_COLOURS[state], "rows": pack(counts)}
            for state, counts in zip(STATES, traces.states.total.T, strict=True)
        ],
        "scoresX": pack(scores_x, exact=True),
        "statistics": [{"name": name, "ratio": pack(ratios(name))} for name in statistics],
        "blocks": [
            {"name": block, "ratio": pack(np.fmax.reduce([ratios(part) for part in parts]))}
            for block, parts in block_parts(about).items()
        ],
        "events": pack(edges, exact=True),
        "references": _references(events),
        "region": _region(digest, traces, pack),
    }


def _trace(trace: Trace, x: np.ndarray, limit: float, pack: _Packer) -> dict[str, Any]:
    """Readings are sent less their middle, so that 32 bits keep the digits that change."""
    is_thinned = trace.observed.width > 1
    blamed = trace.blamed
    extremes = np.where(np.abs(blamed.low) > np.abs(blamed.high), blamed.low, blamed.high)
    means = trace.deviation.means()
    reach = trace.reach.means() if trace.reach.rows else None
    series = []
    for n, sensor in enumerate(trace.sensors):
        lows = trace.observed.low[:, n]
        middle = float(np.median(lows[np.isfinite(lows)])) if np.isfinite(lows).any() else 0.0
        own: dict[str, Any] = {"name": sensor.name, "middle": middle}
        for name, origin in (("observed", middle), ("expected", middle), ("deviation", 0.0)):
            low = pack(getattr(trace, name).low[:, n] - origin)
            own[name] = [low, pack(getattr(trace, name).high[:, n] - origin) if is_thinned else low]
        own["mean"] = pack(means[:, n]) if is_thinned else own["deviation"][0]
        own["blamed"] = pack(extremes[:, n])
        own["reach"] = None if reach is None else pack(reach[:, n])
        series.append(own)
    score = [pack(ends[:, 0] / limit) for ends in (trace.score.low, trace.score.high)]
    return {"x": pack(x, exact=True), "score": score, "width": trace.observed.width, "series": series}


def _references(events: list[Event]) -> list[list[Any]]:
    """Where a sentence measures from something other than the model's expected value, that level."""
    references = []
    for event in events:
        for symptom, deviation in zip(event.named, event.deviations, strict=True):
            if _has_own_reference(symptom, deviation):
                references.append([symptom.sensor.name, event.first_row, event.last_row, symptom.reference])
    return references


def _has_own_reference(symptom: Symptom, deviation: float) -> bool:
    if isinstance(symptom, Move | Spike):  # These are measured from where the sensor stood.
        return True
    if isinstance(symptom, Jitter | Swing | Dynamics):  # These have no level.
        return False
    return abs(symptom.size - deviation) > _VISIBLE_SHARE * abs(symptom.size)


def _region(digest: Digest, traces: Traces, pack: _Packer) -> dict[str, Any] | None:
    if not has_region(digest, traces):
        return None
    points = [
        {
            "rows": pack(sample.table.index, exact=True),
            "step": sample.step,
            "margins": pack(sample.margins),
            "values": [pack(column, exact=True) for _, column in sample.table.items()],
        }
        for sample in (traces.known, traces.unknown)
    ]
    names = list(traces.known.table)
    # The conditions that most often left their range come first, and so are the first to be drawn.
    order = sorted(range(len(names)), key=lambda n: -int(np.sum(traces.beyond.get(names[n], 0))))
    return digest.about["region"] | {"names": names, "order": order, "points": points}


def _rows(trace: Trace) -> np.ndarray:
    return trace.first_row + trace.observed.width * np.arange(len(trace.labels))


def _abscissa(digest: Digest, trace: Trace) -> np.ndarray:
    return _numbers(digest.abscissa(trace.labels, _rows(trace)))


def _numbers(where: np.ndarray) -> np.ndarray:
    """Milliseconds or rows. An hour that the clocks repeat stands still, as a chart cannot run backwards."""
    numbers = where.astype("datetime64[us]").astype(np.int64) / 1000 if where.dtype.kind == "M" else where
    return np.maximum.accumulate(numbers.astype(float))


@cache
def _plotly() -> tuple[str, str]:
    from plotly.offline import get_plotlyjs

    source = get_plotlyjs().encode()
    return _zipped(source, level=6), _hash(source)


def _zipped(content: bytes, level: int) -> str:
    return base64.b64encode(gzip.compress(content, level, mtime=0)).decode()


def _hash(script: bytes) -> str:
    return f"sha256-{base64.b64encode(hashlib.sha256(script).digest()).decode()}"
