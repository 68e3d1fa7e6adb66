"""How well a fitted monitor does on healthy rows that it did not learn from: for sweeps and TensorBoard."""

import math
import warnings
from statistics import fmean

import pandas as pd

from nbtorch.errors import NbtorchWarning
from nbtorch.monitoring.monitor import Monitor
from nbtorch.report.tensorboard import Pages, RateCheck
from nbtorch.training.trainable import Trainable

_CHECKED_RATES = (0.001, 0.003, 0.01, 0.03, 0.1)
_CHARTED_ROWS = 5000  # More would not be told apart in a picture.
_MOST_ROWS = 50_000  # Only the end of a longer record is scored again.


def validation_figures(monitor: Monitor) -> dict[str, float]:
    """Figures for a monitor that has just been fitted. One that cannot be had is left out.

    `error` is the size of `observed - expected` on held-out rows, in standard deviations of each sensor,
    averaged over the sensors. `loss` is a network's validation loss, or else the square of `error`.
    """
    figures = {}
    errors = _relative_errors(monitor)
    if errors and _is_held_out(monitor):
        figures["error"] = fmean(errors.values())
        figures["loss"] = figures["error"] ** 2
    # The networks inside a model that cross-validates, such as the default, only correct single sensors.
    model = monitor.model_
    for network in [model] if model.cross_validates else model.modules():
        if isinstance(network, Trainable) and network.validation_loss is not None:
            figures["loss"] = network.validation_loss
            break
    if (rate := monitor.summary_["calibration"].get("held_out_rate")) is not None:
        figures["false_alarm_rate"] = rate
    return figures


def tensorboard_pages(monitor: Monitor, normal: pd.DataFrame) -> Pages:
    """What TensorBoard shows of a monitor that was fitted on `normal`."""
    limit = monitor.limit_
    observer = monitor.observer_
    checks = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NbtorchWarning)  # Fitting has said it all.
        result = monitor.detect(normal.iloc[-_MOST_ROWS:])
        charted = result if len(normal) <= _CHARTED_ROWS else monitor.detect(normal.iloc[-_CHARTED_ROWS:])
        if "held_out_rate" in monitor.summary_["calibration"]:
            for rate in _CHECKED_RATES:
                found = limit.summary(observer, rate)
                checks.append(RateCheck(rate, found["held_out_rate"], *found["held_out_interval"]))
    reference = observer.joining.score(limit.reference_, monitor.limits_) / monitor.limits_["score"]
    return Pages(
        residuals=result.observed - result.expected,
        errors=_relative_errors(monitor),
        is_held_out=_is_held_out(monitor),
        reference=reference.numpy(),
        rate=monitor.summary_["false_alarm_rate"],
        checks=checks,
        charts=charted.plot(),
    )


def _is_held_out(monitor: Monitor) -> bool:
    return bool(monitor.baseline_ and monitor.baseline_["is_held_out"])


def _relative_errors(monitor: Monitor) -> dict[str, float]:
    """The relative error of each sensor that moved."""
    columns = monitor.baseline_["columns"] if monitor.baseline_ else {}
    return {
        name: facts["error"] / facts["deviation"]
        for name, facts in columns.items()
        if facts.get("deviation") and math.isfinite(facts.get("error", math.nan))
    }
