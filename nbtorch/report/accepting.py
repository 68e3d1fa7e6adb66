"""The next step for a finding or an advisory that was healthy after all."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nbtorch.report.digest import Digest
from nbtorch.results.advisories import Advisory
from nbtorch.results.findings import EventFinding, Finding

Accepting = Callable[[Any, Any, Sequence[str]], str]
"""Words the step, given the first time or row, the first that is left out, and the sensors."""

_FEWEST_ROWS = 30  # `accept` needs some rows to measure on, so a brief event takes along those before it.


def accept_in_python(start: Any, end: Any, sensors: Sequence[str]) -> str:
    """The step as a call."""
    return f"monitor.accept(data[(data.index >= {start!r}) & (data.index < {end!r})], {list(sensors)!r})"


def accept_step(record: Finding | Advisory, digest: Digest, accepting: Accepting) -> str | None:
    """The step for an advisory, or for the gravest event of a finding. None where `accept` does not apply."""
    about = digest.about
    # A period of one run among several cannot be named by its times.
    if not about.get("can_accept") or digest.has_runs:
        return None
    if isinstance(record, Advisory):
        start = record.since
        end = record.until
        sensors = [record.sensor]
    elif isinstance(record, EventFinding):
        start = record.gravest.start
        end = record.gravest.end
        sensors = record.gravest.sensors
    else:
        return None
    if isinstance(start, pd.Timestamp) and about["period_seconds"]:
        step = pd.Timedelta(seconds=about["period_seconds"])
        start = min(start, end - _FEWEST_ROWS * step)
        end = end + step
        return accepting(start.isoformat(), end.isoformat(), sensors)
    if isinstance(start, int | np.integer):
        return accepting(max(int(min(start, end - _FEWEST_ROWS)), 0), int(end) + 1, sensors)
    return None


def first_accept_step(digest: Digest, accepting: Accepting) -> list[str]:
    """For the terminal: the step for the gravest finding, or else for the first advisory."""
    for what, records in (("finding", digest.findings), ("advisory", digest.advisories)):
        if records and (step := accept_step(records[0], digest, accepting)):
            return [f"If {what} 1 was healthy after all, run: {step}"]
    return []
