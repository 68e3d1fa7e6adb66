"""Lags for a user who gives none, from a quick linear analysis.

The short lags follow the Bayesian information criterion. Seasons and dead times are then added, three
neighbouring lags at a time, while they explain a worthwhile share of what is left. `nbtorch identify`
makes the slower, nonlinear search.
"""

import math
from collections.abc import Collection, Mapping

import pandas as pd
import torch
from torch import Tensor

from nbtorch.data.healthy import Healthy
from nbtorch.data.scaling import Scaler
from nbtorch.models.dynamic.lags import FIRST_LAG, Lags, by_signal

_MOST_ROWS = 4000
_MOST_CANDIDATES = 3000
_HIGHEST_ORDER = 6
_HIGHEST_ORDER_WITHOUT_OUTPUTS = 30
_FAR_ROUNDS = 4
_LEAST_GAIN = 0.02
_FEW_SIGNALS = 8


def choose_lags(
    healthy: Healthy, given: Mapping[str, Lags | None], reach: int, instant: Collection[str] = ()
) -> dict[str, dict[str, list[int]]]:
    """The lags of the roles `output` and `input`, by signal.

    Args:
        healthy: The record.
        given: The user's lags for each role; None leaves the choice open.
        reach: The longest lag to consider.
        instant: Inputs that enter at lag 0 alone.
    """
    names = {"output": healthy.sensors, "input": [name for name in healthy.inputs if name not in instant]}
    lags = {role: by_signal(role, [] if (own := given[role]) is None else own, names[role]) for role in names}
    lags["input"] |= {name: [0] for name in instant}
    open_names = {role: names[role] for role in names if given[role] is None and names[role]}
    if open_names:
        signals = sum(map(len, open_names.values()))
        sample = _LaggedRows(healthy, min(reach, _MOST_CANDIDATES // signals))
        _choose_orders(sample, lags, open_names)
        _add_far_lags(sample, lags, open_names)
    return lags


class _LaggedRows:
    """Evenly spread rows of the record, each with `reach` rows of its past."""

    def __init__(self, healthy: Healthy, reach: int) -> None:
        self.names = healthy.sensors + healthy.inputs
        self.outputs = healthy.sensors
        lengths = torch.tensor([len(run) for run in healthy.runs])
        typical = int(lengths.repeat_interleave(lengths).median())
        self.reach = max(1, min(reach, typical // 5))
        values = Scaler().fit(healthy.rows())(healthy.rows())
        has_past = torch.cat([torch.arange(len(run)) >= self.reach for run in healthy.runs])
        rows = (has_past & values[:, : len(self.outputs)].isfinite().any(1)).nonzero()[:, 0]
        # At random rather than by a stride, which could fall in step with a season.
        self.rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))[:_MOST_ROWS]]
        self.values = torch.tensor(pd.DataFrame(values.numpy()).ffill().fillna(0).to_numpy())

    def past(self, name: str, lags: list[int]) -> Tensor:
        """The lagged values of one signal. Shape: [rows, lags]."""
        earlier = self.rows[:, None] - torch.tensor(lags, dtype=torch.long)
        return self.values[:, self.names.index(name)][earlier.clamp(min=0)]

    def regression(self, lags: Mapping[str, Mapping[str, list[int]]]) -> tuple[Tensor, Tensor]:
        """An orthonormal basis of the regressors, and the residuals [rows, m] of the outputs on it."""
        columns = [self.past(name, own) for role in lags.values() for name, own in role.items()]
        design = torch.cat([self.values.new_ones(len(self.rows), 1), *columns], 1)
        variances, directions = torch.linalg.eigh(design.T @ design)
        kept = variances > 1e-12 * variances[-1]
        basis = design @ (directions[:, kept] / variances[kept].sqrt())
        targets = self.values[self.rows, : len(self.outputs)]
        return basis, targets - basis @ (basis.T @ targets)


def _choose_orders(
    sample: _LaggedRows, lags: dict[str, dict[str, list[int]]], open_names: Mapping[str, list[str]]
) -> None:
    rows = max(len(sample.rows), 1)
    signals = sum(len(names) for names in open_names.values())
    has_outputs = "output" in open_names or any(lags["output"].values())
    highest = _HIGHEST_ORDER if has_outputs else _HIGHEST_ORDER_WITHOUT_OUTPUTS
    highest = max(1, min(highest, sample.reach, rows // (8 * signals)))
    # A linear criterion is blind to a purely nonlinear effect, so a small model gets two lags regardless.
    spare = min(2, highest) if signals <= _FEW_SIGNALS else 0

    def criterion(role: str, order: int) -> float:
        lags[role] |= by_signal(role, order, open_names[role])
        basis, residuals = sample.regression(lags)
        misfit = rows * float(residuals.square().mean(0).add(1e-12).log().mean())
        return misfit + basis.shape[1] * math.log(rows)

    for role, names in open_names.items():
        lags[role] |= by_signal(role, highest, names)
    for role, names in open_names.items():
        scores = {order: criterion(role, order) for order in range(max(FIRST_LAG[role], spare), highest + 1)}
        lags[role] |= by_signal(role, min(scores, key=lambda order: scores[order]), names)


def _add_far_lags(
    sample: _LaggedRows, lags: dict[str, dict[str, list[int]]], open_names: Mapping[str, list[str]]
) -> None:
    signals = [(role, name) for role, names in open_names.items() for name in names]
    if sample.reach < 3 or not len(sample.rows):
        return
    pasts = [sample.past(name, list(range(1, sample.reach + 1))) for _, name in signals]
    by_chance = (12 + 3 * math.log(len(signals) * sample.reach)) / len(sample.rows)
    for _ in range(_FAR_ROUNDS):
        basis, residuals = sample.regression(lags)
        gains = torch.stack([_gains(past - basis @ (basis.T @ past), residuals) for past in pasts])
        if not gains.max() > max(_LEAST_GAIN, by_chance):
            return
        signal, first = divmod(int(gains.argmax()), gains.shape[1])
        (role, name) = signals[signal]
        middle = first + 2
        lags[role][name] = sorted({*lags[role][name], middle - 1, middle, middle + 1})
        if role == "output":  # Last season's output is read in the light of last season's inputs.
            lags["input"] |= {n: sorted({*lags["input"][n], middle}) for n in open_names.get("input", [])}


def _gains(candidates: Tensor, residuals: Tensor) -> Tensor:
    """The share of the residuals' variance that each three neighbouring columns explain."""
    count = candidates.shape[1] - 2
    shifted = [candidates[:, first : first + count] for first in range(3)]
    gram = torch.stack([(a * b).sum(0) for a in shifted for b in shifted], 1).view(count, 3, 3)
    products = (candidates.T @ residuals).unfold(0, 3, 1).mT
    explained = products * torch.linalg.solve(gram + 1e-9 * len(candidates) * torch.eye(3), products)
    return (explained.sum(1) / residuals.square().sum(0).add(1e-10 * len(candidates))).mean(1)
