"""The events, findings and advisories of all a plant's relations, and its report."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd

from nbtorch.diagnosis.finding_tracker import FindingTracker
from nbtorch.diagnosis.ranking import gravest_first
from nbtorch.monitoring.about import as_one
from nbtorch.operations.plant.stream import PlantRows
from nbtorch.report.digest import Digest
from nbtorch.report.plant_digest import PlantDigest
from nbtorch.report.traces import Traces
from nbtorch.results.advisories import Advisory
from nbtorch.results.events import Event, Place
from nbtorch.results.findings import Finding
from nbtorch.results.scored import ScoredRows
from nbtorch.wording.sentences import describe

Record = TypeVar("Record", Finding, Advisory)


class PlantReview:
    """Gathers all that is said of a plant's run, chunk by chunk.

    Args:
        summary: The plant's.
        relations: What is known of each relation's monitor, by name.
    """

    def __init__(self, summary: dict[str, Any], relations: Mapping[str, dict[str, Any]]) -> None:
        self._trackers = {name: FindingTracker(about) for name, about in relations.items()}
        self._digest = PlantDigest(summary, Digest(as_one(list(relations.values()))))
        self._traces = Traces(self._digest.whole.about)

    def feed(self, rows: PlantRows) -> None:
        """Take the next rows."""
        for name, own in rows.relations.items():
            self._trackers[name].feed(own)
        digest = self._digest
        whole = self._digest.whole
        digest.feed(
            rows.relations, {name: own.events() for name, own in self._trackers.items()}, rows.findings
        )
        given = {
            name: column
            for own in rows.relations.values()
            if own.inputs is not None
            for name, column in own.inputs.items()
        }
        inputs = pd.DataFrame(
            {name: given[name].to_numpy() for name in whole.about["inputs"]}, rows.scores.index
        )
        together = ScoredRows(
            rows.scores, rows.contributions, rows.observed, rows.expected, rows.starts, inputs=inputs
        )
        events = digest.events()
        self._traces.feed(together, gravest_first(self._traces.candidates(events)))
        whole.feed(together, events)

    def digest(self) -> PlantDigest:
        """The rows so far. Its `whole` has the findings and advisories of all relations."""
        digest = self._digest
        findings: list[Finding] = []
        advisories: list[Advisory] = []
        for name, tracker in self._trackers.items():
            place = Place(digest.relations[name].about["component"], name)
            events = [event for event in digest.whole.events if event.place and event.place.relation == name]
            for finding in tracker.findings(events):
                findings.append(
                    replace(finding, place=place._replace(origin=_origin(finding, digest.whole.events)))
                )
            advisories += [replace(advisory, place=place) for advisory in tracker.advisories()]
        # What came in through the inputs is the effect of another finding, however large it is.
        findings.sort(key=lambda finding: (_is_incoming(finding), -finding.severity))
        advisories.sort(key=lambda advisory: (not advisory.ongoing, -advisory.share_of_range))
        digest.whole.findings = _each_once(findings)
        digest.whole.advisories = _each_once(advisories)
        return digest

    def write_report(self, path: str | os.PathLike[str], asset: str | None, source: str | None) -> None:
        """Write one HTML file that opens offline."""
        from nbtorch.report.plant import write_report

        write_report(path, self.digest(), self._traces, asset, source)


def _is_incoming(record: Event | Finding) -> bool:
    return record.place is not None and record.place.origin == "incoming"


def _origin(finding: Finding, events: list[Event]) -> str:
    """The origin of most of a finding's alarmed rows."""
    own = [events[number] for number in finding.events]
    incoming = sum(event.rows for event in own if _is_incoming(event))
    return "incoming" if 2 * incoming > sum(event.rows for event in own) else "internal"


def _each_once(records: list[Record]) -> list[Record]:
    """A faulty instrument that several relations read is listed once."""
    by_sentence: dict[str, Record] = {}
    for record in records:
        by_sentence.setdefault(describe(record), record)
    return list(by_sentence.values())
