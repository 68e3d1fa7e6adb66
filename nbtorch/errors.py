"""Errors that a user can fix, and the warning that goes with them."""

import difflib
import inspect
import math
import warnings
from collections.abc import Collection, Iterable
from numbers import Integral
from pathlib import Path


class NbtorchError(Exception):
    """Base of the errors whose message names the cause and says how to fix it."""


class DataError(NbtorchError, ValueError):
    """The data cannot be read or used as they are."""


class ConfigError(NbtorchError, ValueError):
    """An option is unknown, out of range, or at odds with another."""


class CheckpointError(NbtorchError):
    """A stored file is missing, damaged, foreign or too new."""


class OutputError(NbtorchError):
    """A result cannot be written where it was asked for."""


class TrainingError(NbtorchError):
    """Training did not reach a usable model."""


class NotFittedError(NbtorchError):
    """Something was used before it was fitted."""


class NbtorchWarning(UserWarning):
    """The work went on, but the user should know how."""


def warn(message: str) -> None:
    """Warn at the line of the user's program that called into nbtorch."""
    package = str(Path(__file__).parent)
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, NbtorchWarning, stacklevel=level)


def counted(count: int, noun: str) -> str:
    """`1 row`, `2,000 rows`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names and count the rest."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def nearest(name: object, valid: Iterable[object]) -> str:
    """A sentence that offers the closest valid name, or else lists the valid ones."""
    by_folded = {str(choice).casefold(): str(choice) for choice in valid}
    close = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.55)
    if close:
        return f"Did you mean {by_folded[close[0]]!r}?"
    return f"Choose from {listed(by_folded.values(), 16)}."


def check_choice(option: str, value: object, choices: Collection[object]) -> None:
    """Raise a `ConfigError` unless `value` is one of `choices`."""
    if value not in list(choices):
        raise ConfigError(f"{option} cannot be {value!r}. {nearest(value, choices)}")


def check_share(option: str, value: object) -> None:
    """Raise a `ConfigError` unless `value` lies strictly between 0 and 1."""
    if not isinstance(value, int | float) or not 0 < value < 1:
        raise ConfigError(f"{option} must lie between 0 and 1 (0.01 is 1 %), not {value!r}.")


def check_count(option: str, value: object, least: int = 1) -> None:
    """Raise a `ConfigError` unless `value` is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ConfigError(f"{option} must be a whole number of at least {least}, not {value!r}.")


def check_flag(option: str, value: object) -> None:
    """Raise a `ConfigError` unless `value` is true or false."""
    if value not in (True, False):
        raise ConfigError(f"{option} must be true or false, not {value!r}.")


def check_not_negative(option: str, value: object) -> None:
    """Raise a `ConfigError` unless `value` is a finite number of at least 0."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < math.inf:
        raise ConfigError(f"{option} must be a number of at least 0, not {value!r}.")


def check_positive(option: str, value: object) -> None:
    """Raise a `ConfigError` unless `value` is a finite number above 0."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf:
        raise ConfigError(f"{option} must be a number above 0, not {value!r}.")
