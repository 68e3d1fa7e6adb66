"""Which sensors are twins: probes of one quantity, or its mean, least and most. Each explains the other."""

import torch
from torch import Tensor

_SAMPLED_ROWS = 2000  # Enough to know a correlation to about 0.02.
_MOST_APART = 0.35  # The deviation of the difference of two twins, as a share of their own.


def twins_of(observed: Tensor) -> list[list[int]]:
    """For each column of `observed` [N, m], the others that move with it, one to one in their own units."""
    sample = observed[:: len(observed) // _SAMPLED_ROWS + 1]
    centred = (sample - sample.nanmean(0)).nan_to_num()
    products = centred.T @ centred
    squares = products.diagonal()
    apart = squares + squares[:, None] - 2 * products
    are_twins = apart < _MOST_APART**2 * torch.minimum(squares, squares[:, None])
    return [row.nonzero()[:, 0].tolist() for row in are_twins.fill_diagonal_(False)]
