"""Which scored rows may be learned, which must wait for a person, and which never may."""

from dataclasses import dataclass

import numpy as np

from nbtorch.diagnosis.events import EventTracker
from nbtorch.results.events import EVENT_GAP
from nbtorch.results.scored import ScoredRows

_WIDEST_MARGIN = 500


@dataclass(frozen=True)
class Triage:
    """Masks [T] that share no row, and the positions of the rows of each unknown period."""

    healthy: np.ndarray
    faulty: np.ndarray
    periods: list[np.ndarray]


def triage(rows: ScoredRows, fresh: np.ndarray, shortest: int) -> Triage:
    """Sort the `fresh` rows. Unknown ones make a period only if at least `shortest` come together."""
    states = rows.scores["state"].to_numpy()
    unknown = np.flatnonzero((states == "unknown") & fresh)
    suspect = _around_events(rows)
    waits = np.zeros(len(states), dtype=bool)
    periods = []
    for members in np.split(unknown, np.flatnonzero(np.diff(unknown) > shortest + EVENT_GAP) + 1):
        # What is unknown in the midst of a fault is that fault, and must not pass with an `approve("all")`.
        if len(members) >= shortest and not suspect[members].all():
            span = np.arange(members[0], members[-1] + 1)
            periods.append(span[np.isin(states[span], ["normal", "unknown"]) & fresh[span]])
            waits[periods[-1]] = True
    faulty = suspect & fresh & ~waits
    return Triage((states == "normal") & fresh & ~waits & ~faulty, faulty, periods)


def _around_events(rows: ScoredRows) -> np.ndarray:
    """Each event from its onset, with a margin of its own length: a slight fault alarms only now and then."""
    tracker = EventTracker()
    tracker.feed(rows)
    labels = rows.scores.index.get_level_values(-1)
    suspect = np.zeros(len(labels), dtype=bool)
    for event in tracker.so_far():
        margin = min(max(event.rows, EVENT_GAP), _WIDEST_MARGIN)
        lead_up = labels[max(event.first_row - _WIDEST_MARGIN, 0) : event.first_row + 1]
        before = max(margin, int(np.argmax(lead_up[::-1] == event.since)))
        suspect[max(event.first_row - before, 0) : event.last_row + margin + 1] = True
    return suspect
