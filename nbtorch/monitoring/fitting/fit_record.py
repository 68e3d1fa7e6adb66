"""What is kept of a fit beside its numbers: the abnormal stretches of its data, and its fingerprint."""

import hashlib

import pandas as pd

from nbtorch.data.runs import describe_row
from nbtorch.detection.limits.base import Limit
from nbtorch.detection.observer import Observer
from nbtorch.errors import warn
from nbtorch.signals.features import COSINE


def abnormal_periods(limit: Limit, observer: Observer, index: pd.Index) -> list[dict[str, str]]:
    """Name, and warn of, the stretches of the training data that stood out. Those left out come first."""
    left_out = len(observer.left_out_)
    periods = [
        {
            "start": describe_row(index[first]),
            "end": describe_row(index[last]),
            "sensor": sensor.removesuffix(COSINE),
        }
        for first, last, sensor in limit.abnormal_ or observer.left_out_
    ]
    if left_out:
        warn(
            f"Parts of the training data do not look normal and were left out: {_named(periods[:left_out])}. "
            "If they were healthy, train with model.robust=false, or they will raise alarms when they recur."
        )
    if periods[left_out:]:
        warn(
            f"Parts of the training data do not look normal: {_named(periods[left_out:])}. If they were "
            "faults or stops, leave them out and train again: the monitor has learned to tolerate them."
        )
    return periods


def _named(periods: list[dict[str, str]]) -> str:
    named = "; ".join("{start} to {end} ({sensor})".format(**period) for period in periods[:5])
    return f"{named} and {len(periods) - 5} more" if len(periods) > 5 else named


def fingerprint(observer: Observer, columns: list[str]) -> str:
    """Tells one fit from another, so that a saved stream is never resumed under the wrong one."""
    digest = hashlib.sha256(repr(columns).encode())
    for tensor in observer.state_dict().values():
        digest.update(tensor.numpy().tobytes())
    return digest.hexdigest()[:16]
