"""What a fit has to show for itself: its record, each sensor's errors, and the faults that it can see."""

import os
import warnings

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nbtorch.data.columns import locate
from nbtorch.data.runs import Tables, as_frame, describe_row, slices
from nbtorch.errors import NbtorchWarning
from nbtorch.monitoring.monitor import Monitor
from nbtorch.monitoring.result import Detection
from nbtorch.numerics.bisection import smallest_success
from nbtorch.numerics.streaks import streaks
from nbtorch.operations.plant.plant import Plant
from nbtorch.report.training import Fit, Suspect, write_report
from nbtorch.results.sensor_facts import SensorFacts
from nbtorch.signals.features import COSINE

_TRIAL_ROWS = 200
_LEAD_ROWS = 80
_LEAST_ERROR = 1e-4  # The share of its range that counts as the error of an exact sensor.
_MOST_TRIED = 64  # Sensors. Each takes a scoring run for every halving.
# In usual errors; this finds a size to within a quarter.
_SMALLEST = 0.25
_LARGEST = 256.0
_HALVINGS = 5
# An event in the training record is suspect from this length and this multiple of the limit.
_SUSPECT_ROWS = 10
_SUSPECT_PEAK = 3.0


def review_training(
    detector: Monitor | Plant, normal: Tables, path: str | os.PathLike[str], asset: str, source: str | None
) -> pd.DataFrame:
    """Write the training report. Returns its table of sensors."""
    frame = as_frame(normal)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NbtorchWarning)  # Fitting has said it all.
        fits = {name: _fit(monitor, frame) for name, monitor in detector.named_monitors().items()}
    return write_report(path, fits, asset, source)


def _fit(monitor: Monitor, frame: pd.DataFrame) -> Fit:
    result = monitor.detect(frame)
    limit = monitor.limit_
    reference = np.empty(0)
    if hasattr(limit, "reference_"):
        reference = monitor.observer_.joining.score(limit.reference_, monitor.limits_).numpy()
    detectable = monitor.summary_.get("detectable_bias")
    return Fit(
        about=result.about,
        rows=result,
        is_held_out=bool(monitor.baseline_ and monitor.baseline_["is_held_out"]),
        reference=reference[np.isfinite(reference)] / monitor.limits_["score"],
        detectable=detectable or _smallest_biases(monitor, frame, result),
        is_tried=not detectable,
        suspects=_suspects(monitor, result),
    )


def _suspects(monitor: Monitor, result: Detection) -> list[Suspect]:
    """What stood out when held out, then what the finished monitor still finds in its own training rows."""
    labels = result.scores.index
    found = []
    for first, last, feature in monitor.limit_.abnormal_:
        sensor = SensorFacts.of(feature.removesuffix(COSINE), result.about)
        said = (
            f"{sensor.title} stands out from {describe_row(labels[first])} to {describe_row(labels[last])}."
        )
        found.append(Suspect(sensor.name, first, last, said))
    for finding in result.findings.itertuples():
        if finding.kind == "dead":  # Nothing is learned from missing readings.
            continue
        first, last = finding.focus
        is_high = (
            result.scores["score"].iloc[first : last + 1].max() > _SUSPECT_PEAK * monitor.limits_["score"]
        )
        is_clear = np.isnan(finding.size) or (last - first >= _SUSPECT_ROWS and is_high)
        if is_clear and not any(first <= own.last_row and own.first_row <= last for own in found):
            found.append(Suspect(finding.sensors[0], first, last, finding.description))
    return found


def _smallest_biases(monitor: Monitor, frame: pd.DataFrame, result: Detection) -> dict[str, float | None]:
    """Find each sensor's least bias, of either sign, that puts half of a healthy stretch in alarm."""
    is_quiet = result.scores["state"].isin(["normal", "unknown"]).to_numpy()
    stretches = [
        (stop - first, run.start + stop)
        for run in slices(result.starts)
        for first, stop in zip(*streaks(is_quiet[run]), strict=True)
    ]
    length, stop = max(((min(length, _TRIAL_ROWS), stop) for length, stop in stretches), default=(0, 0))
    if length < _TRIAL_ROWS // 4 or len(monitor.sensors_) > _MOST_TRIED:
        return {}
    healthy = frame.iloc[stop - length : stop]
    lead = _LEAD_ROWS * length // _TRIAL_ROWS

    def is_found(sensor: str, bias: float) -> bool:
        column = locate([sensor], healthy.columns)[0]
        faulty = healthy.copy()
        added = np.where(np.arange(length) >= lead, bias, 0.0)
        faulty.isetitem(column, healthy.iloc[:, column].astype(float) + added)
        return bool(monitor.stream().extend(faulty).scores["alarm"].iloc[lead:].mean() >= 0.5)

    def are_found(sizes: Tensor) -> Tensor:
        trials = zip(monitor.sensors_, sizes.tolist(), strict=True)
        return torch.tensor([is_found(sensor, size) and is_found(sensor, -size) for sensor, size in trials])

    sensors = [SensorFacts.of(name, result.about) for name in monitor.sensors_]
    errors = torch.tensor([np.fmax(sensor.error, _LEAST_ERROR * sensor.span()) for sensor in sensors])
    biases = smallest_success(are_found, _SMALLEST * errors, _LARGEST * errors, _HALVINGS).tolist()
    return {
        name: bias if bias < np.inf else None for name, bias in zip(monitor.sensors_, biases, strict=True)
    }
