"""Fitting a monitor again on other rows, by the method that it has and not by today's default."""

from typing import Any

import pandas as pd

from nbtorch.data.provenance import Provenance
from nbtorch.detection.limits.censoring import Screening
from nbtorch.errors import warn
from nbtorch.monitoring.monitor import Monitor
from nbtorch.signals.modes import with_names


def successor(monitor: Monitor, kept: pd.DataFrame, screening: Screening, **changes: Any) -> Monitor:
    """A monitor like `monitor`, fitted on rows that it has screened, and on its clock."""
    following = monitor.clone(**method_of(monitor) | changes, batches=False)
    following.screening_ = screening
    for change in method_changes(monitor):
        warn(change)
    kept = with_names(kept, monitor.modes)
    _provenance_of(monitor).attach(kept)
    return following._fit(kept, monitor.clock)


def method_of(monitor: Monitor) -> dict[str, Any]:
    """The settings that name the parts of a fitted monitor, also those that were left to a default."""
    return {
        "model": monitor.model_.for_refit(),
        "statistics": list(monitor.observer_.statistics),
        "limit": monitor.limit_,
        "rule": monitor.rule_,
    }


def method_changes(monitor: Monitor) -> list[str]:
    """What a refit cannot keep of the monitor's method, a sentence or two for each thing."""
    changes = list(monitor.model_.refit_changes())
    if monitor.summary_.get("batch_rows"):
        changes.append(
            "The kept rows are not whole batches, so the batch profile is lost. Train again to restore it."
        )
    return changes


def _provenance_of(monitor: Monitor) -> Provenance:
    """How the monitor reads its columns, so that the refit makes no new guess about them."""
    if monitor.reading_ is not None:
        return Provenance(**monitor.reading_)
    # It is from before the sensor sheet, and takes every column as plain numbers.
    return Provenance({name: {"kind": "measurement"} for name in monitor.columns_})
