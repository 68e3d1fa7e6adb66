"""Sparse regressions by forward selection, each one's size chosen by blocked cross-validation.

Everything works on sums of products of the features, so the cost does not grow with the record.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_MOST_FEATURES = 32  # Only long records of noisy sensors use this many, to average the noise away.
_ROWS_FOR_A_FEATURE = 10
_PRICE_OF_A_FEATURE = 0.005  # The share of the held-out error that a further feature must remove.
RIDGE = 1e-4  # As if every reading had noise of 1 % of its deviation, which keeps twins' weights finite.

# Wide tables are fitted in groups of related columns, so that the cost grows in step with their width.
_GROUP = 48  # The columns that are predicted together.
_POOL = 64  # The columns that a group may choose from.
_ROWS_TO_RELATE = 2000  # Enough to know a correlation to about 0.02.


class Group(NamedTuple):
    """The positions of some columns to predict, and of the `pool` that they come first in."""

    members: Tensor
    pool: Tensor


class Selected(NamedTuple):
    """C regressions without each of F folds, and lastly on all rows.

    Attributes:
        picks: [F + 1, C, K] the features, in the order of their choice.
        weights: [F + 1, C, K] zero beyond the first `counts`.
        intercept: [F + 1, C]
        counts: [C]
    """

    picks: Tensor
    weights: Tensor
    intercept: Tensor
    counts: Tensor


def groups_of(rows: Tensor) -> list[Group]:
    """Groups for standardised `rows` [N, n]. Columns are related if their levels or changes correlate."""
    width = rows.shape[1]
    if width <= _POOL:
        return [Group(torch.arange(width), torch.arange(width))]
    from scipy.cluster.hierarchy import leaves_list, linkage

    chosen = torch.linspace(1, len(rows) - 1, min(_ROWS_TO_RELATE, len(rows) - 1)).long()
    related = torch.zeros(width, width)
    for values in (rows[chosen], rows[chosen] - rows[chosen - 1]):
        values = torch.nn.functional.normalize((values - values.nanmean(0)).nan_to_num().float(), dim=0)
        related += (values.T @ values).abs() / 2
    distances = (1 - related).clamp(min=0).numpy()[np.triu_indices(width, 1)]
    order = torch.from_numpy(leaves_list(linkage(distances, "average"))).long()
    groups = []
    for members in order.tensor_split(-(-width // _GROUP)):
        closeness = related[members].amax(0).index_fill(0, members, -1)
        groups.append(Group(members, torch.cat([members, closeness.topk(_POOL - len(members)).indices])))
    return groups


def most_features(rows: int) -> int:
    """K, for a record of so many rows."""
    return max(min(_MOST_FEATURES, rows // _ROWS_FOR_A_FEATURE), 1)


def select(products: Tensor, targets: Tensor, allowed: Tensor, size: int) -> Selected:
    """Choose and fit the regressions. Each fold makes its own choice, so its errors are truly held out.

    Args:
        products: [F, D + 1, D + 1] the sums of products of `[features, 1]` over each fold.
        targets: [C] the feature that each regression predicts.
        allowed: [C, D] the features that it may read.
        size: K, the most that it may pick.
    """
    fitting = products.sum(0) - torch.cat([products, torch.zeros_like(products[:1])])
    fitting = fitting / fitting[:, -1:, -1:]
    mean = fitting[:, -1, :-1]
    covariance = fitting[:, :-1, :-1] - mean[:, :, None] * mean[:, None]
    picks, paths = _forward_selection(covariance, targets, allowed, size)
    fit = torch.arange(len(fitting))[:, None, None]
    intercepts = mean[:, targets, None] - (paths @ mean[fit, picks][..., None])[..., 0]

    # The held-out sum of squares of every regression along the path.
    ends = torch.stack([torch.full_like(targets, mean.shape[1]), targets], 1).expand(len(products), -1, -1)
    used = torch.cat([picks[:-1], ends], 2)
    terms = torch.cat([paths, intercepts[..., None], -torch.ones_like(intercepts)[..., None]], 3)[:-1]
    squares = ((terms @ products[fit[:-1, ..., None], used[..., None], used[:, :, None]]) * terms).sum((0, 3))
    price = (1 + _PRICE_OF_A_FEATURE) ** torch.arange(size + 1)
    counts = ((squares.clamp(min=0) + RIDGE**2 * products[:, -1, -1].sum()) * price).argmin(1)
    each = torch.arange(len(targets))
    return Selected(picks, paths[:, each, counts], intercepts[:, each, counts], counts)


def _forward_selection(
    covariance: Tensor, targets: Tensor, allowed: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """The picks [F, C, K], and the weights [F, C, K + 1, K] of the regressions on the first 0 to K of them.

    This is a Cholesky factorisation whose next pivot is the feature that removes the most error.
    """
    fits, features = covariance.shape[:2]
    ridged = covariance + RIDGE * torch.eye(features).to(covariance)
    unexplained = covariance[:, targets]  # The covariance of each feature with the error so far.
    fresh = ridged.diagonal(dim1=1, dim2=2)[:, None].repeat(1, len(targets), 1)  # Its variance, likewise.
    is_open = allowed.expand_as(fresh).clone()
    factor = covariance.new_zeros(fits, len(targets), size, features)
    picks = torch.zeros(factor.shape[:3], dtype=torch.long)
    slopes = factor.new_zeros(factor.shape[:3])
    for k in range(size):
        gain, pick = (unexplained.square() / fresh.clamp(min=RIDGE / 2) * is_open).max(2, keepdim=True)
        scale = (gain > 0) / fresh.gather(2, pick).clamp(min=RIDGE / 2).sqrt()  # Zero once none is left.
        earlier = factor[:, :, :k].take_along_dim(pick[:, :, None], 3)
        row = (ridged.take_along_dim(pick, 1) - (earlier.mT @ factor[:, :, :k])[:, :, 0]) * scale
        slope = unexplained.gather(2, pick) * scale
        factor[:, :, k] = row
        picks[:, :, k] = pick[..., 0]
        slopes[:, :, k] = slope[..., 0]
        unexplained.addcmul_(slope, row, value=-1)
        fresh.addcmul_(row, row, value=-1)
        is_open.scatter_(2, pick, False)
    upper = factor.take_along_dim(picks[:, :, None], 3).triu()
    upper += torch.diag_embed(upper.diagonal(dim1=2, dim2=3) == 0)
    steps = torch.linalg.solve_triangular(upper, torch.diag_embed(slopes), upper=True)
    return picks, torch.nn.functional.pad(steps.cumsum(3), (1, 0)).mT
