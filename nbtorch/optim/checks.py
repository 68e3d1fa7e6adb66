"""Checks of numeric options."""

import math

from nbtorch.errors import ConfigError


def check_positive(option: str, value: object) -> None:
    """Raise a `ConfigError` unless `value` is a finite number above 0."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf:
        raise ConfigError(f"{option} must be a number above 0, not {value!r}.")
