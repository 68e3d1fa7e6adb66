"""Records as the DataFrames that users get, each row with its sentence."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from nbtorch.results.advisories import Advisory
from nbtorch.results.events import Event, PatternMatch
from nbtorch.results.findings import Finding
from nbtorch.wording.numbers import rounded
from nbtorch.wording.sentences import describe

POSITIONS = ["first_row", "last_row"]
"""The columns of row positions. They serve a program that holds the scores, and are left out of files."""

PLACES = [*POSITIONS, "focus"]
"""The same for findings."""

_EVENT = ["start", "end", "since", "rows", "peak", "sensors", "deviations", "description", "seconds"]
_EVENT += ["kinds", "sizes", "references", "first_size", "last_size", *POSITIONS]
_ADVISORY = ["sensor", "kind", "ongoing", "since", "until", "rows", "shift", "trend", "share_of_range"]
_ADVISORY += ["leans_on", "description", *POSITIONS]
_FINDING = ["severity", "kind", "sensors", "size", "share_of_range", "trend", "ongoing", "start", "end"]
_FINDING += ["rows", "seconds", "events", "description", *PLACES]


def events_table(
    events: Sequence[Event], has_runs: bool = False, has_patterns: bool = False, has_places: bool = False
) -> pd.DataFrame:
    """A row for each event. The flags add the columns of named runs, of pattern matches, and of a plant."""
    columns = ["run", *_EVENT] if has_runs else _EVENT
    if has_patterns:
        columns = [*columns, *PatternMatch._fields]
    if has_places:
        columns = ["component", "origin", "relation", *columns]
    return pd.DataFrame([_event_row(event) for event in events], columns=columns).rename_axis("event")


def advisories_table(advisories: Sequence[Advisory], has_places: bool = False) -> pd.DataFrame:
    """A row for each advisory, numbered from 1."""
    columns = [*_ADVISORY, "component", "relation"] if has_places else _ADVISORY
    index = pd.RangeIndex(1, len(advisories) + 1, name="advisory")
    return pd.DataFrame([_advisory_row(advisory) for advisory in advisories], index, columns)


def findings_table(findings: Sequence[Finding], has_places: bool = False) -> pd.DataFrame:
    """A row for each finding, numbered from 1."""
    columns = [*_FINDING, "component", "relation", "origin"] if has_places else _FINDING
    index = pd.RangeIndex(1, len(findings) + 1, name="finding")
    return pd.DataFrame([_finding_row(finding) for finding in findings], index, columns)


def _common_cells(record: Event | Advisory | Finding) -> dict[str, Any]:
    place = {} if record.place is None else record.place._asdict()
    return place | {
        "description": describe(record),
        "first_row": record.first_row,
        "last_row": record.last_row,
    }


def _event_row(event: Event) -> dict[str, Any]:
    match = {} if event.match is None else event.match._asdict()
    return {
        **_common_cells(event),
        **match,
        "run": event.run,
        "start": event.start,
        "end": event.end,
        "since": event.since,
        "rows": event.rows,
        "peak": event.peak,
        "sensors": event.sensors,
        "deviations": [rounded(deviation) for deviation in event.deviations],
        "seconds": event.seconds,
        "kinds": [symptom.kind for symptom in event.named],
        "sizes": [rounded(symptom.size) for symptom in event.named],
        "references": [rounded(symptom.reference) for symptom in event.named],
        "first_size": rounded(event.leader.course.early),
        "last_size": rounded(event.leader.course.late),
    }


def _advisory_row(advisory: Advisory) -> dict[str, Any]:
    return {
        **_common_cells(advisory),
        "sensor": advisory.sensor,
        "kind": advisory.symptom.kind,
        "ongoing": advisory.ongoing,
        "since": advisory.since,
        "until": advisory.until,
        "rows": advisory.rows,
        "shift": rounded(advisory.shift),
        "trend": rounded(advisory.trend),
        "share_of_range": rounded(advisory.share_of_range, 3),
        "leans_on": advisory.leans_on,
    }


def _finding_row(finding: Finding) -> dict[str, Any]:
    return {
        **_common_cells(finding),
        "severity": finding.severity,
        "kind": finding.kind,
        "sensors": finding.sensors,
        "size": rounded(finding.size),
        "share_of_range": rounded(finding.share_of_range, 3),
        "trend": finding.trend,
        "ongoing": finding.ongoing,
        "start": finding.start,
        "end": finding.end,
        "rows": finding.length.rows,
        "seconds": finding.length.seconds,
        "events": list(finding.events),
        "focus": finding.focus,
    }
