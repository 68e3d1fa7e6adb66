"""Blocks of sensors by minimum redundancy and maximum relevance.

    I(a, b) = H(a) + H(b) - H(a, b)              mutual information, from equal-count bins
    Phi(x)  = I(x, c) - mean of I(x, s)          c: a block's first sensor; s: the others still free

Every free sensor whose Phi passes `bias * mean(Phi)` joins c. The one with the lowest Phi starts the next
block. Blocks of three sensors or fewer are pooled.
"""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

# Some 150 rows for each pair of bins; more would only cost time.
_MOST_ROWS = 10_000
_MOST_BINS = 8
_SMALL_BLOCK = 3  # So few sensors leave a network next to nothing to compress.


def mutual_information(rows: Tensor) -> Tensor:
    """The mutual information [m, m], in nats, between the columns of complete `rows` [N, m]."""
    rows = rows[:: -(-len(rows) // _MOST_ROWS)]
    count, width = rows.shape
    bins = min(max(int((count / 10) ** 0.5), 2), _MOST_BINS)
    edges = rows.sort(0).values[torch.arange(1, bins) * count // bins]
    members = one_hot((rows[:, None] >= edges).sum(1), bins).flatten(1).float()
    joint = (members.T @ members / count).view(width, bins, width, bins)
    entropy = -torch.xlogy(joint, joint).sum((1, 3)).double()
    return entropy.diagonal()[:, None] + entropy.diagonal() - entropy


def mrmr_blocks(information: Tensor, bias: float) -> list[list[int]]:
    """Each block's positions, starting from the sensor that shares the most `information` [m, m]."""
    shared = information.clone().fill_diagonal_(0)
    free = torch.arange(len(shared))
    first = int(shared.sum(1).argmax())
    blocks = []
    while True:
        free = free[free != first]
        merit = shared[free, first] - shared[free][:, free].sum(1) / max(len(free) - 1, 1)
        joins = merit > bias * merit.mean()
        blocks.append(sorted([first, *free[joins].tolist()]))
        if joins.all():
            break
        free, first = free[~joins], int(free[~joins][merit[~joins].argmin()])
    pooled = sorted(position for block in blocks if len(block) <= _SMALL_BLOCK for position in block)
    large = [block for block in blocks if len(block) > _SMALL_BLOCK]
    return [*large, pooled] if pooled else large
