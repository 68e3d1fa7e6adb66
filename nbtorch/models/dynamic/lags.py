"""Lag sets, and the regressor vectors that they cut from a table of signals."""

from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeAlias

import torch
from torch import Tensor

from nbtorch.data.columns import locate
from nbtorch.errors import ConfigError, DataError, check_count
from nbtorch.parts import Module

LagSet: TypeAlias = int | Sequence[int]
"""`3` is every lag up to 3; a list such as `[1, 47, 48]` is those lags alone; `[]` is none."""

Lags: TypeAlias = LagSet | Mapping[str, LagSet]
"""One set for all the signals of a kind, or a set for each by name. A signal not named has no lags."""

LONGEST_LAG = 20_000
MOST_REGRESSORS = 3000

LARGEST_ERROR = 10.0
"""A larger scaled error is fed back as zero. After an outlier, the loop might otherwise never recover."""

FIRST_LAG = {"output": 1, "input": 0, "error": 1}
"""The three kinds of signal. Only an input is known at the moment that is predicted."""


def checked(role: str, lags: Lags | None) -> int | list[int] | dict[str, LagSet] | None:
    """A user's lags as plain values, or a `ConfigError`."""
    if isinstance(lags, Mapping):
        return {str(name): _checked_set(role, lag_set) for name, lag_set in lags.items()}
    return None if lags is None else _checked_set(role, lags)


def by_signal(role: str, lags: Lags, names: Sequence[str]) -> dict[str, list[int]]:
    """The lags of each of the signals called `names`, spelled out."""
    if not isinstance(lags, Mapping):
        lags = dict.fromkeys(names, lags)
    try:
        given = dict(zip(locate(list(lags), names), lags.values(), strict=True))
    except DataError as error:
        kind = "input" if role == "input" else "target"
        raise ConfigError(f"{role}_lags names a column that is no {kind}. {error}") from error
    sets = [given.get(position, []) for position in range(len(names))]
    return {
        name: sorted(range(FIRST_LAG[role], lag_set + 1) if isinstance(lag_set, int) else lag_set)
        for name, lag_set in zip(names, sets, strict=True)
    }


class Regressors(Module):
    """Says which past value each element of the regressor vector is.

    It reads tables [..., rows, channels] whose channels are the m outputs, the inputs, and the m errors.
    The vector keeps that order, so the errors come last.

    Args:
        output: The lags of each output, by name.
        input: The lags of each input.
        error: The lags of each output's one-step error.

    Attributes:
        terms: `(role, signal, lag)` for each element.
        channels: [n] the channel of each element.
        lags: [n] its lag.
        memory: The longest lag.
    """

    channels: Tensor
    lags: Tensor

    def __init__(
        self, output: dict[str, list[int]], input: dict[str, list[int]], error: dict[str, list[int]]
    ) -> None:
        super().__init__()
        self.output = output
        self.input = input
        self.error = error
        signals = [(role, name, lags) for role in FIRST_LAG for name, lags in getattr(self, role).items()]
        self.terms = [(role, name, lag) for role, name, lags in signals for lag in lags]
        if not self.terms:
            raise ConfigError("The model has no lags to predict from. Name some inputs, or give it lags.")
        if len(self.terms) > MOST_REGRESSORS:
            raise ConfigError(
                f"These lags make {len(self.terms):,} regressors; at most {MOST_REGRESSORS:,} are allowed. "
                "List only the lags that matter, such as [1,2,48], or use fewer columns."
            )
        channels = [channel for channel, (_, _, lags) in enumerate(signals) for _ in lags]
        self.register_buffer("channels", torch.tensor(channels), persistent=False)
        self.register_buffer("lags", torch.tensor([lag for *_, lag in self.terms]), persistent=False)
        self.memory = max(lag for *_, lag in self.terms)
        self.error_memory = max((lag for role, _, lag in self.terms if role == "error"), default=0)
        self.n_outputs = len(output)
        self.n_channels = len(signals)
        self.n_errors = sum(role == "error" for role, *_ in self.terms)

    @classmethod
    def of(cls, outputs: Sequence[str], inputs: Sequence[str], lags: Mapping[str, Lags]) -> Self:
        """Build the regressors from lags as a user writes them, such as `{"output": 2, "input": [0, 5]}`."""
        names = {"output": outputs, "input": inputs, "error": outputs}
        return cls(**{role: by_signal(role, lags.get(role, []), names[role]) for role in FIRST_LAG})

    @property
    def names(self) -> list[str]:
        """Such as `level[t-1]`, `pump[t]` and `error(level)[t-2]`."""
        return [
            f"{f'error({name})' if role == 'error' else name}[t{f'-{lag}' if lag else ''}]"
            for role, name, lag in self.terms
        ]

    def forward(self, table: Tensor) -> Tensor:
        """The vectors [..., T, n] of a table [..., memory + T, channels]."""
        rows = torch.arange(self.memory, table.shape[-2], device=table.device)
        flat = rows[:, None] * self.n_channels + (self.channels - self.lags * self.n_channels)
        return table.flatten(-2).index_select(-1, flat.flatten()).unflatten(-1, (-1, len(self.terms)))


def _checked_set(role: str, lags: LagSet) -> int | list[int]:
    if isinstance(lags, str) or not hasattr(lags, "__len__"):
        _check_lag(f"{role}_lags", lags, 0)
        return int(lags)
    assert not isinstance(lags, int)
    for lag in lags:
        _check_lag(f"Each of {role}_lags", lag, FIRST_LAG[role])
    return sorted({int(lag) for lag in lags})


def _check_lag(option: str, lag: Any, least: int) -> None:
    check_count(option, lag, least)
    if lag > LONGEST_LAG:
        raise ConfigError(
            f"{option} may be at most {LONGEST_LAG:,}, not {lag:,}. Use data.resample to reach further."
        )
