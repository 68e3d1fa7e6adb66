"""Arithmetic on a circle, for arrays and tensors alike."""

import math
from collections.abc import Sequence
from typing import Any


def full_turn(unit: str | None) -> float:
    """Angles are in degrees, unless their unit says radians."""
    return 2 * math.pi if (unit or "").lower().startswith("rad") else 360.0


def mean_angle(angles: Sequence[float], unit: str | None) -> float:
    """The mean direction. It is the plain mean where no angle has wrapped."""
    turn = full_turn(unit)
    if max(angles) - min(angles) <= turn / 2:
        return sum(angles) / len(angles)
    radians = [angle * 2 * math.pi / turn for angle in angles]
    mean = math.atan2(sum(map(math.sin, radians)), sum(map(math.cos, radians))) * turn / (2 * math.pi)
    return mean if min(angles) < 0 else round(mean, 9) % turn


def wrapped(angle: Any, turn: Any) -> Any:
    """The same direction, within half a turn of zero."""
    return angle - turn * (angle / turn).round()
