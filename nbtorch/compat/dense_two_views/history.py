"""The present and the recent past of every column, as one row of features, with gaps filled.

The features of row t are blocks of n columns each:

    x(t),  x(t-1),  s_1(t-1) .. s_R(t-1),  x(t-2) .. x(t-p)        s_r += rate_r (x - s_r)

A missing reading is estimated from the other columns, and the likely error of that estimate is tracked as
its *imputation variance*, so that whatever leans on it can be trusted less.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nbtorch.numerics.kernels import kernel, runs_compiled
from nbtorch.parts import Module

# After the blocks of the past, the memory has these rows. The age is the same in every column.
_HELD, _OFFSET, _GAP, _BRIEF, _LASTING, _AGE = range(-6, 0)
_SPREAD, _PERSISTENCE, _STALENESS, _REACH, _BOUND = range(5)  # The rows of `traits_`.
_RESTART_GAP = 10  # After this many rows without any reading, the past says nothing of the present.
_LONGEST = 1e6
_BRIEF_DECAY = 0.6
_LASTING_RATE = 0.03
_NEGLIGIBLE = 1e-18


class Features(NamedTuple):
    """For T rows: the `values` [T, blocks * n], the `imputation` variance [T, 2 n], and the run's age [T]."""

    values: Tensor
    imputation: Tensor
    age: Tensor


class History(Module):
    """Turns standardised rows into features.

    Args:
        lags: How many past rows are kept.
        rates: The rates of the smoothed pasts.
    """

    rates_: Tensor
    fill_: Tensor
    traits_: Tensor

    def __init__(self, lags: int, rates: Sequence[float]) -> None:
        super().__init__()
        self.lags = lags
        self.rates = rates

    def initial_memory(self) -> Tensor:
        """Nothing has been read yet."""
        memory = self.fill_.new_zeros(self.lags + len(self.rates) - _HELD, len(self.fill_))
        memory[_GAP] = _LONGEST
        return memory

    def forward(self, rows: Tensor, memory: Tensor) -> tuple[Features, Tensor]:
        if runs_compiled(rows):
            *features, after = _run(
                *(t.numpy() for t in (self.rates_, self.fill_, self.traits_, rows.contiguous(), memory))
            )
            return Features(*map(torch.from_numpy, features)), torch.from_numpy(after)
        steps = []
        for row in rows.unbind():
            step, memory = self._step(row, memory)
            steps.append(step)
        return Features(*map(torch.stack, zip(*steps, strict=True))), memory

    def _step(self, row: Tensor, memory: Tensor) -> tuple[Features, Tensor]:
        spread, persistence, staleness, reach, bound = self.traits_.unbind()
        held, offset, gap, brief, lasting, age = memory[_HELD:].unbind()
        missing = row.isnan()
        offset = torch.where(missing & (gap == 0), held - self.fill_ @ held, offset)
        held = torch.where(missing, held, row)
        gap = torch.where(missing, (gap + 1).clamp(max=_LONGEST), 0.0)
        kept = persistence**gap
        present = torch.where(missing, self.fill_ @ held + kept * offset, row)
        error = missing * (spread * (1 - kept**2) + self.fill_.square() @ (gap * staleness).clamp(max=2))

        age = age * (gap.amin() <= _RESTART_GAP)
        brief = torch.maximum(error, _BRIEF_DECAY * brief * (age > 0))
        lasting = lasting + (1 / (age + 1)).clamp(min=_LASTING_RATE) * (error - lasting)
        imputation = torch.stack([brief, lasting])
        imputation = imputation * (imputation > _NEGLIGIBLE)

        past = torch.where(age > 0, memory[:_HELD], present)
        smooth = past[1 : 1 + len(self.rates)]
        rates = torch.maximum(self.rates_[:, None], 1 / (age + 1))
        smooth = smooth + rates * torch.minimum(torch.maximum(present - smooth, -reach), reach)
        smooth = torch.minimum(torch.maximum(smooth, -bound), bound)
        older = torch.cat([past[:1], past[1 + len(self.rates) :]])[:-1]
        following_age = (age + 1).clamp(max=_LONGEST) * (gap.amin() <= _RESTART_GAP)
        after = [
            present[None],
            smooth,
            older,
            torch.stack([held, offset, gap]),
            imputation,
            following_age[None],
        ]
        return Features(torch.cat([present, past.flatten()]), imputation.flatten(), age[0].long()), torch.cat(
            after
        )


@kernel
def _run(  # noqa: C901, PLR0912, PLR0915 (frozen, so that stored monitors score as they did)
    rates: np.ndarray, fill: np.ndarray, traits: np.ndarray, rows: np.ndarray, before: np.ndarray
) -> tuple[np.ndarray, ...]:
    """`History._step` over many rows."""
    count, width = rows.shape
    memory = before.copy()
    blocks = len(memory) + _HELD
    smoothed = len(rates)
    values = np.empty((count, blocks + 1, width))
    imputation = np.empty((count, 2, width))
    ages = np.empty(count, np.int64)
    error = np.empty(width)
    spread = traits[_SPREAD]
    persistence = traits[_PERSISTENCE]
    staleness = traits[_STALENESS]
    reach = traits[_REACH]
    bound = traits[_BOUND]
    held = memory[_HELD]
    offset = memory[_OFFSET]
    gap = memory[_GAP]
    brief = memory[_BRIEF]
    lasting = memory[_LASTING]
    age = memory[_AGE, 0]
    for t in range(count):
        row = rows[t]
        present = values[t, 0]
        for j in range(width):
            if np.isnan(row[j]) and gap[j] == 0:
                offset[j] = held[j] - (fill[j] * held).sum()
        for j in range(width):
            if np.isnan(row[j]):
                gap[j] = min(gap[j] + 1, _LONGEST)
            else:
                held[j] = row[j]
                gap[j] = 0
        for j in range(width):
            present[j] = row[j]
            error[j] = 0.0
            if gap[j] > 0:
                kept = persistence[j] ** gap[j]
                present[j] = kept * offset[j]
                error[j] = spread[j] * (1 - kept**2)
                for k in range(width):
                    present[j] += fill[j, k] * held[k]
                    error[j] += fill[j, k] ** 2 * min(gap[k] * staleness[k], 2.0)

        alive = gap.min() <= _RESTART_GAP
        age *= alive
        ages[t] = age
        for j in range(width):
            brief[j] = max(error[j], _BRIEF_DECAY * brief[j] * (age > 0))
            lasting[j] += max(1 / (age + 1), _LASTING_RATE) * (error[j] - lasting[j])
            brief[j] *= brief[j] > _NEGLIGIBLE
            lasting[j] *= lasting[j] > _NEGLIGIBLE
            imputation[t, 0, j] = brief[j]
            imputation[t, 1, j] = lasting[j]

        for block in range(blocks):
            source = memory[block] if age > 0 else present
            past = values[t, block + 1]
            for j in range(width):
                past[j] = source[j]
        for block in range(blocks):
            target = memory[block]
            if 1 <= block <= smoothed:
                rate = max(rates[block - 1], 1 / (age + 1))
                past = values[t, block + 1]
                for j in range(width):
                    moved = past[j] + rate * min(max(present[j] - past[j], -reach[j]), reach[j])
                    target[j] = min(max(moved, -bound[j]), bound[j])
            else:
                newer = values[t, 1 if block == smoothed + 1 else block]
                for j in range(width):
                    target[j] = newer[j]
        age = min(age + 1, _LONGEST) * alive
    memory[_AGE] = age
    return values.reshape(count, -1), imputation.reshape(count, -1), ages, memory
