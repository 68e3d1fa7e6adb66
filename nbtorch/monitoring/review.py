"""From scored rows, chunk by chunk, to events, findings, advisories and the report."""

import os
from collections.abc import Callable
from typing import Any

from nbtorch.diagnosis.finding_tracker import FindingTracker
from nbtorch.diagnosis.ranking import gravest_first
from nbtorch.report.accepting import Accepting, accept_in_python
from nbtorch.report.digest import Digest
from nbtorch.report.traces import Traces
from nbtorch.results.events import Event
from nbtorch.results.scored import ScoredRows

Naming = Callable[[list[Event], ScoredRows, int], list[Event]]
"""Adds pattern matches to the events so far, given the latest rows and how many came before them."""


class Review:
    """Gathers all that is said of a run, in memory that grows with its events and not with its rows."""

    def __init__(self, about: dict[str, Any], naming: Naming | None = None) -> None:
        self._tracker = FindingTracker(about)
        self._naming = naming
        self._digest = Digest(about)
        self._traces = Traces(about)

    def feed(self, rows: ScoredRows) -> None:
        """Take the next rows."""
        self._tracker.feed(rows)
        events = self._tracker.events()
        if self._naming is not None:
            events = self._naming(events, rows, self._digest.rows)
        self._digest.feed(rows, events)
        self._traces.feed(rows, gravest_first(self._traces.candidates(events)))

    def digest(self) -> Digest:
        """The rows so far, with their findings and advisories."""
        digest = self._digest
        digest.findings = self._tracker.findings(digest.events)
        digest.advisories = self._tracker.advisories()
        return digest

    def write_report(
        self,
        path: str | os.PathLike[str],
        asset: str | None,
        source: str | None,
        accepting: Accepting = accept_in_python,
    ) -> None:
        """Write one HTML file that opens offline."""
        from nbtorch.report.detection import Heading, write_report

        write_report(path, self.digest(), self._traces, Heading(asset, source), accepting)
