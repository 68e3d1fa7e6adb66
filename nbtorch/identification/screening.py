"""A quick first guess at the regressors, by stepwise regression on lags and on their products.

Pruning a wide model can strand on an equivalent one with more lags, since a factor common to the output and
error polynomials changes no prediction. Building up from nothing finds the sparse form. The unknown errors
are the residuals of the pass before, as in extended least squares.
"""

import math
from collections.abc import Collection

import torch
from torch import Tensor
from torch.nn.functional import linear

from nbtorch.data.healthy import Healthy
from nbtorch.data.scaling import Scaler
from nbtorch.identification.candidates import Term, lags_of
from nbtorch.models.approximators.linear import least_squares
from nbtorch.models.dynamic.lags import Regressors
from nbtorch.models.dynamic.record import PaddedRuns

_PASSES = 6
_MOST_FACTORS = 30
_MOST_CHOSEN = 25
_MOST_ROWS = 5000
_LARGEST_ERROR = 5


def screen(healthy: Healthy, terms: Collection[Term], products: bool) -> set[Term]:
    """Select the `terms` that a linear model needs, or with `products` a quadratic one."""
    regressors = Regressors.of(healthy.sensors, healthy.inputs, lags_of(terms))
    scaler = Scaler().fit(healthy.rows())
    record = PaddedRuns.of([scaler(run) for run in healthy.runs], regressors)
    rows = (regressors(record.table).isfinite().all(1) & record.targets.isfinite().all(1)).nonzero()[
        -_MOST_ROWS:, 0
    ]
    if len(rows) < _MOST_CHOSEN:
        return set()
    # Column c is the product of the factors first[c] and second[c]; the factor after the last is 1.
    count = len(regressors.terms)
    pairs = torch.combinations(
        regressors.lags.argsort(stable=True)[: _MOST_FACTORS * products], with_replacement=True
    )
    first = torch.cat([torch.arange(count), pairs[:, 0]])
    second = torch.cat([torch.full((count,), count), pairs[:, 1]])
    errors = record.linear_errors()
    targets = record.targets[rows]
    for _ in range(_PASSES if regressors.n_errors else 1):
        scaled = (errors / errors[rows].std(0).clamp(min=1e-9)).clamp(-_LARGEST_ERROR, _LARGEST_ERROR)
        factors = torch.nn.functional.pad(
            regressors(record.with_error_channels(scaled).table)[rows], (0, 1), value=1
        )
        columns = factors[:, first] * factors[:, second]
        if not (chosen := stepwise(columns, targets)):
            return set()
        errors[rows] = targets - linear(columns[:, chosen], *least_squares(columns[:, chosen], targets))
    used = torch.cat([first[chosen], second[chosen]]).tolist()
    return {regressors.terms[factor] for factor in used if factor < count}


def stepwise(columns: Tensor, targets: Tensor) -> list[int]:
    """The columns [N, c] that explain `targets` [N, m], by adding, dropping and swapping one at a time.

    The measure is the extended Bayesian information criterion, which charges for the number of candidates.
    """
    rows, count = columns.shape
    both = torch.cat([columns, targets], 1)
    both = torch.nn.functional.normalize(both - both.mean(0), dim=0)
    gram = both.T @ both
    price = targets.shape[1] * math.log(rows) + 2 * math.log(count)

    def moves(kept: list[int]) -> list[tuple[float, list[int]]]:
        """The criterion of `kept`, and of `kept` with the best further column."""
        explained = torch.linalg.solve(gram[kept][:, kept], gram[kept])
        left = gram.diagonal() - (gram[kept] * explained).sum(0)
        overlap = gram[:count, count:] - gram[kept, :count].T @ explained[:, count:]
        gains = torch.where(left[:count, None] > 1e-9, overlap.square() / left[:count, None], 0.0)
        misfit = _misfit(left[count:])
        added = _misfit(left[count:] - gains).min(0)
        return [
            (rows * float(misfit) + price * len(kept), kept),
            (rows * float(added.values) + price * (len(kept) + 1), [*kept, int(added.indices)]),
        ]

    score = math.inf
    chosen: list[int] = []
    while len(chosen) < _MOST_CHOSEN:
        bases = [chosen, *([column for column in chosen if column != dropped] for dropped in chosen)]
        best_score, best = min(move for kept in bases for move in moves(kept))
        if best_score > score - 1e-6:
            break
        score = best_score
        chosen = best
    return chosen


def _misfit(unexplained: Tensor) -> Tensor:
    return unexplained.clamp(min=1e-10).log().sum(-1)
