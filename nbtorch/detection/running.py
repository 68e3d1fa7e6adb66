"""When a plant counts as running. A stopped one is neither healthy nor faulty."""

import math

import torch
from torch import Tensor

from nbtorch.data.runs import to_seconds
from nbtorch.errors import ConfigError, check_count
from nbtorch.parts import Part


class Running(Part):
    """The plant runs while `column` is within bounds, and has been for the settling time.

    Args:
        column: The signal that tells, such as power or speed.
        above: It must exceed this.
        below: It must stay under this.
        settling: How long after a start the plant still counts as stopped: rows, or a duration (`"30min"`).
    """

    kind = "running"

    settling_rows_: int

    def __init__(
        self, column: str, above: float | None = None, below: float | None = None, settling: int | str = 0
    ) -> None:
        bounds = [bound for bound in (above, below) if bound is not None]
        if not bounds or not all(isinstance(bound, int | float) for bound in bounds):
            raise ConfigError(
                f"Say when {column!r} means running, by a number in running.above or running.below."
            )
        if not isinstance(settling, str):
            check_count("running.settling", settling, least=0)
        self.column, self.above, self.below, self.settling = column, above, below, settling

    def fit(self, period: float | None) -> "Running":
        """Count the settling time in rows, `period` seconds apart."""
        if not isinstance(self.settling, str):
            self.settling_rows_ = self.settling
        elif period is None:
            raise ConfigError("The data have no times, so give running.settling as a number of rows.")
        else:
            self.settling_rows_ = math.ceil(to_seconds("running.settling", self.settling) / period)
        return self

    def initial_memory(self) -> Tensor:
        """Nothing is known of the time before a run, so it is taken to hold no stop."""
        return torch.zeros(self.settling_rows_ + 1, dtype=torch.int64)

    def __call__(self, signal: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """Which of the rows [T] are stopped, and the memory for those that follow. Missing is no stop."""
        low = -math.inf if self.above is None else self.above
        high = math.inf if self.below is None else self.below
        window = self.settling_rows_ + 1
        stops = torch.cat([memory, ((signal <= low) | (signal >= high)).long()])
        total = stops.cumsum(0)
        return total[window:] > total[:-window], stops[-window:]
