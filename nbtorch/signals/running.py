"""When a plant counts as running. A stopped one is neither healthy nor faulty."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from nbtorch.data.columns import as_names
from nbtorch.data.runs import to_seconds
from nbtorch.errors import ConfigError, check_count, listed, nearest
from nbtorch.parts import Part
from nbtorch.signals.modes import FIRST_TEXT_CODE, mode_code
from nbtorch.signals.vocabulary import SWITCHES


class Running(Part):
    """The plant runs while `column` is within bounds or in one of `modes`, once it has settled.

    Args:
        column: The signal that tells, such as power or speed.
        above: It must exceed this.
        below: It must stay under this.
        settling: How long after a start the plant still counts as stopped: rows, or a duration (`"30min"`).
        modes: In place of bounds, the modes of a running plant, such as `["RUN"]`.
    """

    kind = "running"

    settling_rows_: int
    codes_: Sequence[float] = ()

    def __init__(
        self,
        column: str,
        above: float | None = None,
        below: float | None = None,
        settling: int | str = 0,
        modes: str | Sequence[str | float] | None = None,
    ) -> None:
        bounds = [bound for bound in (above, below) if bound is not None]
        if bool(bounds) == bool(as_names(modes)) or not all(
            isinstance(bound, int | float) for bound in bounds
        ):
            raise ConfigError(
                f"Say when {column!r} means running, by a number in running.above or running.below, "
                "or else by running.modes."
            )
        if not isinstance(settling, str):
            check_count("running.settling", settling, least=0)
        self.column = column
        self.above = above
        self.below = below
        self.settling = settling
        self.modes = as_names(modes) or None

    def fit(self, period: float | None, modes: Mapping[float, str] | None = None) -> "Running":
        """Count the settling time in rows, `period` seconds apart. `modes` are those of the column."""
        if self.modes is not None:
            self.codes_ = [self._code(mode, modes) for mode in self.modes]
        elif modes and max(modes) >= FIRST_TEXT_CODE:
            raise ConfigError(
                f"{self.column!r} holds {listed(modes.values())}. Say which run in running.modes."
            )
        if not isinstance(self.settling, str):
            self.settling_rows_ = self.settling
        elif period is None:
            raise ConfigError("The data have no times, so give running.settling as a number of rows.")
        else:
            self.settling_rows_ = math.ceil(to_seconds("running.settling", self.settling) / period)
        return self

    def _code(self, mode: str, modes: Mapping[float, str] | None) -> float:
        if modes is None:  # The reader delivers a switch as 1 and 0.
            code = SWITCHES.get(mode.lower(), mode_code(mode))
            if code >= FIRST_TEXT_CODE:
                raise ConfigError(f"{self.column!r} holds numbers, so running.modes cannot be {mode!r}.")
            return code
        if mode_code(mode) not in modes:
            raise ConfigError(
                f"{self.column!r} is never {mode!r} in these data. {nearest(mode, modes.values())}"
            )
        return mode_code(mode)

    def initial_memory(self) -> Tensor:
        """Nothing is known of the time before a run, so it is taken to hold no stop."""
        return torch.zeros(self.settling_rows_ + 1, dtype=torch.int64)

    def __call__(self, signal: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """Which of the rows [T] are stopped, and the memory for those that follow. Missing is no stop."""
        low = -math.inf if self.above is None else self.above
        high = math.inf if self.below is None else self.below
        window = self.settling_rows_ + 1
        is_stop = (signal <= low) | (signal >= high)
        if self.codes_:
            is_stop = (signal[:, None] != signal.new_tensor(self.codes_)).all(1) & ~signal.isnan()
        stops = torch.cat([memory, is_stop.long()])
        total = stops.cumsum(0)
        return total[window:] > total[:-window], stops[-window:]
