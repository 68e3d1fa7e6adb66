"""Persistence: how many rows above the limit make an alarm."""

import numpy as np
import torch
from torch import Tensor

from nbtorch.errors import ConfigError, check_count
from nbtorch.parts import Part


class Persistence(Part):
    """Alarm while at least `k` of the last `n` rows exceed the limit.

    Args:
        k: Rows above the limit.
        n: Rows looked at. None means `k`: so many in a row.
    """

    kind = "k_of_n"

    def __init__(self, k: int = 3, n: int | None = None) -> None:
        n = k if n is None else n
        check_count("rule.k", k)
        check_count("rule.n", n)
        if k > n:
            raise ConfigError(f"An alarm cannot need {k} of {n} rows. Lower rule.k or raise rule.n.")
        self.k = k
        self.n = n

    def initial_memory(self, width: int) -> Tensor:
        """No earlier row exceeds, in any of `width` columns."""
        return torch.zeros(self.n, width, dtype=torch.int64)

    def __call__(self, exceeds: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """The alarms for `exceeds` [T, width], and the memory for the rows that follow."""
        flags = torch.cat([memory, exceeds.long()])
        total = flags.cumsum(0)
        return total[self.n :] - total[: -self.n] >= self.k, flags[-self.n :]

    def step(self, exceeds: list[bool], memory: Tensor) -> tuple[list[bool], Tensor]:
        """The same for one row of plain flags."""
        recent = [*memory.tolist()[1:], exceeds]
        alarms = [sum(column) >= self.k for column in zip(*recent, strict=True)]
        return alarms, torch.from_numpy(np.array(recent, dtype=np.int64))
