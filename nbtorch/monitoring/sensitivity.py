"""What a monitor is to ignore, and what it can see: deadbands, and the smallest bias that it would find."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from nbtorch.data.columns import locate
from nbtorch.detection.observer import Observer
from nbtorch.errors import ConfigError, DataError, check_not_negative, listed
from nbtorch.signals.features import COSINE


def check_deadband(deadband: object) -> None:
    """Raise a `ConfigError` unless it is None, or gives sizes by name."""
    if not isinstance(deadband, Mapping | None):
        raise ConfigError(
            f"deadband gives each sensor a size in its own units, such as {{flow: 0.5}}, not {deadband!r}."
        )
    for name, size in (deadband or {}).items():
        check_not_negative(f"The deadband of {name}", size)


def judged(option: str, names: Sequence[Any], sensors: Sequence[str]) -> list[int]:
    """The positions of the sensors that the user named in an option."""
    try:
        return locate([str(name) for name in names], sensors)
    except DataError:
        raise ConfigError(
            f"{option} names {listed(names)}, but takes only sensors that are judged: {listed(sensors, 16)}."
        ) from None


def _shared_biases(observer: Observer, in_force: Mapping[str, float]) -> Tensor:
    """The smallest bias [m] that is found if a sensor's twins have it too. 0 for a sensor without any."""
    model = observer.model_
    sensors = observer.sensors_
    biases = torch.zeros(len(sensors), dtype=torch.float64)
    for sensor, twins in model.summary().get("twins", {}).items():
        together = torch.tensor([name == sensor or name in twins for name in sensors])
        each = [
            statistic.shared_bias(together, in_force[statistic.name], model)
            for statistic in observer.statistics_
        ]
        biases[sensors.index(sensor)] = min(each)
    return biases


def what_it_sees(
    observer: Observer, limits: Mapping[str, float], lone: Collection[str] = ()
) -> dict[str, Any]:
    """`detectable_bias` and `unwatched`, for a monitor's summary; nothing if its statistics cannot say.

    Args:
        lone: The sensors whose readings come one at a time, between empty cells.
    """
    in_force = observer.joining.limits_in_force(limits)
    answers = [statistic.sensitivity(in_force[statistic.name]) for statistic in observer.statistics_]
    known = [answer for answer in answers if answer is not None]
    if not known:
        return {}
    alone = torch.stack([answer.bias for answer in known]).amin(0)
    biases = alone.maximum(_shared_biases(observer, in_force)).tolist()
    on_changes_alone = observer.model_.judged_on_changes()
    detectable = {}
    unwatched = {}
    for sensor, bias, span in zip(observer.sensors_, biases, known[0].ranges.tolist(), strict=True):
        if sensor.endswith(COSINE):  # The second feature of an angle.
            continue
        detectable[sensor] = float(f"{bias:.3g}") if math.isfinite(bias) else None
        if sensor in lone:
            detectable[sensor] = None
            unwatched[sensor] = (
                "Its readings come one at a time, and an alarm takes several rows in succession. Give the "
                "data times, and let the readings be held."
            )
        elif sensor in on_changes_alone:
            detectable[sensor] = None
            unwatched[sensor] = (
                "Its level wanders and the other sensors do not explain it, so it is judged on its changes "
                "alone. Jumps, noise and a stuck reading may still be found."
            )
        elif bias > span > 0:
            unwatched[sensor] = (
                f"A lasting bias would have to exceed its whole working range of {span:.3g}, as the other "
                "sensors explain too little of it. Jumps, noise and a stuck reading may still be found."
            )
    return {"detectable_bias": detectable, "unwatched": unwatched}
