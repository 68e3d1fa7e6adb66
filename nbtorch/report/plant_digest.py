"""What a plant's report needs, gathered chunk by chunk: for each relation, a digest and a byte a row."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nbtorch.report.digest import Digest
from nbtorch.results.component_states import FINDINGS, INCOMING, INTERNAL, contains
from nbtorch.results.events import Event, Place
from nbtorch.results.scored import ScoredRows


class PlantDigest:
    """The history of a plant's components.

    Attributes:
        about: The plant's summary.
        whole: A digest of the plant, as if one monitor judged all its sensors.
        relations: A digest for each relation, by name.
    """

    def __init__(self, about: dict[str, Any], whole: Digest) -> None:
        self.about = about
        self.whole = whole
        self.relations = {name: Digest(own) for name, own in about["relations"].items()}
        self._findings: list[np.ndarray] = []

    @property
    def rows(self) -> int:
        """How many have been fed."""
        return sum(len(chunk) for chunk in self._findings)

    def feed(
        self, relations: Mapping[str, ScoredRows], events: Mapping[str, list[Event]], findings: np.ndarray
    ) -> None:
        """Take the next rows of each relation, all its events up to their end, and the findings [T, R]."""
        for name, rows in relations.items():
            self.relations[name].feed(rows, events[name])
        self._findings.append(findings)

    def history(self, path: str | None = None) -> np.ndarray:
        """The gravest finding in a component, or in the whole plant. Shape: [T]."""
        members = [
            path is None or contains(path, own["component"]) for own in self.about["relations"].values()
        ]
        return np.concatenate([chunk[:, members].max(1) for chunk in self._findings])

    def events(self) -> list[Event]:
        """The events of all relations. The origin is that of most rows, and the peak is in limits."""
        events = []
        for position, (name, digest) in enumerate(self.relations.items()):
            states = np.concatenate([chunk[:, position] for chunk in self._findings])
            for event in digest.events:
                during = states[event.first_row : event.last_row + 1]
                is_incoming = np.count_nonzero(during == INCOMING) > np.count_nonzero(during == INTERNAL)
                place = Place(digest.about["component"], name, "incoming" if is_incoming else "internal")
                events.append(replace(event, peak=event.peak / digest.about["limits"]["score"], place=place))
        events.sort(key=lambda event: event.first_row)
        return [replace(event, number=number) for number, event in enumerate(events)]

    def components(self) -> pd.DataFrame:
        """Tabulate each component's latest `state` and `origin`, and the share of rows with each finding."""
        names = [f"{state}_{origin}" if origin else state for state, origin in FINDINGS]
        records = {}
        for path in self.about["components"]:
            history = self.history(path)
            shares = np.bincount(history, minlength=len(names)) / len(history)
            records[path] = [*FINDINGS[history[-1]], *shares[::-1]]
        table = pd.DataFrame.from_dict(records, orient="index", columns=["state", "origin", *names[::-1]])
        return table.rename_axis("component")
