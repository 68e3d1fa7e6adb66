"""From scored rows to all that is said of them: events, standing advisories, and ranked findings."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from nbtorch.diagnosis.advisories import AdvisoryTracker
from nbtorch.diagnosis.events import EventTracker
from nbtorch.diagnosis.ranking import rank_findings
from nbtorch.results.advisories import Advisory
from nbtorch.results.events import Event
from nbtorch.results.findings import Finding
from nbtorch.results.scored import ScoredRows


class FindingSource:
    """Base of whatever finds a further kind of finding in scored rows. It gets `Detection.about`."""

    def __init__(self, about: Mapping[str, Any]) -> None:
        pass

    def feed(self, rows: ScoredRows) -> None:
        """Take the next rows."""
        raise NotImplementedError

    def findings(self, rows: int) -> list[Finding]:
        """Its findings in the record so far, which has this many `rows`."""
        raise NotImplementedError


class FindingTracker:
    """Takes scored rows chunk by chunk, in memory that grows with the events and not with the rows."""

    sources: ClassVar[list[type[FindingSource]]] = []
    """What looks for findings other than those of events and instruments."""

    def __init__(self, about: Mapping[str, Any]) -> None:
        self._rows = 0
        self._events = EventTracker(about)
        self._advisories = AdvisoryTracker(about)
        self._sources = [source(about) for source in self.sources]

    def feed(self, rows: ScoredRows) -> None:
        """Take the next rows."""
        self._events.feed(rows)
        self._advisories.feed(rows)
        for source in self._sources:
            source.feed(rows)
        self._rows += len(rows.starts)

    def events(self) -> list[Event]:
        """The events so far, in time order."""
        return self._events.so_far()

    def advisories(self) -> list[Advisory]:
        """The advisories so far. Those that still stand come first."""
        return self._advisories.so_far(self.events())

    def findings(self, events: Sequence[Event]) -> list[Finding]:
        """The findings so far, the most severe first. `events` may since have got patterns or places."""
        findings = rank_findings(events, self._events.instruments.faults(), self.advisories(), self._rows)
        for source in self._sources:
            findings += source.findings(self._rows)
        return sorted(findings, key=lambda finding: -finding.severity)
