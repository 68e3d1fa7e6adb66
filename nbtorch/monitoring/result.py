"""What `Monitor.detect` returns."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from nbtorch.diagnosis.finding_tracker import FindingTracker
from nbtorch.monitoring.review import Review
from nbtorch.results.scored import ScoredRows
from nbtorch.wording.tables import advisories_table, events_table, findings_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from nbtorch.report.digest import Digest


@dataclass(frozen=True, repr=False)
class Detection(ScoredRows):
    """The verdict on a table: `findings`, `advisories`, `events`, and the tables of `ScoredRows`.

    Attributes:
        about: The summary of the monitor that gave it, with what it knows of each sensor when healthy.
    """

    about: dict[str, Any]

    @cached_property
    def events(self) -> pd.DataFrame:
        """A row for each stretch of alarm: `start`, `end`, `since`, `peak`, `sensors`, `description`..."""
        return events_table(self._tracker.events(), has_runs=isinstance(self.scores.index, pd.MultiIndex))

    @cached_property
    def findings(self) -> pd.DataFrame:
        """A row for each thing that is wrong, the gravest first: repeated events, or a faulty instrument."""
        return findings_table(self._tracker.findings(self._tracker.events()))

    @cached_property
    def advisories(self) -> pd.DataFrame:
        """A row for each shift that is too slow or too old to be an alarm, with its size and its trend."""
        return advisories_table(self._tracker.advisories())

    def plot(self) -> "Figure":
        """Control charts with their limits and shaded events."""
        from nbtorch.report.figures.control_charts import control_charts

        return control_charts(self._digest())

    def figures(self) -> "list[Figure]":
        """Further figures, if the monitor has any: bands, the density, cells, ROC curves."""
        from nbtorch.report.detection import further_figures

        return [figure for _, figure in further_figures(self._digest())]

    def report(
        self, path: str | os.PathLike[str], *, asset: str | None = None, source: str | None = None
    ) -> None:
        """Write one interactive HTML file that opens offline. `asset` and `source` go in its heading."""
        review = Review(self.about)
        review.feed(self)
        review.write_report(path, asset, source)

    def __repr__(self) -> str:
        states = ", ".join(f"{count} {state}" for state, count in self.scores["state"].value_counts().items())
        return f"Detection({len(self.scores)} rows: {states}; {len(self.events)} events)"

    @cached_property
    def _tracker(self) -> FindingTracker:
        tracker = FindingTracker(self.about)
        tracker.feed(self)
        return tracker

    def _digest(self) -> "Digest":
        from nbtorch.report.digest import Digest

        digest = Digest(self.about)
        digest.feed(self, self._tracker.events())
        return digest
