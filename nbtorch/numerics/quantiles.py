"""Quantiles of many columns at once, around missing values."""

import numpy as np
import torch
from torch import Tensor


def column_quantiles(values: Tensor, *shares: float) -> tuple[Tensor, ...]:
    """The order statistic of each share, along the first dimension; 0 where all values are missing.

    This is many times quicker than `nanquantile`, and has no limit on the size.
    """
    # Torch transposes a matrix in blocks, which on a wide table is several times quicker than NumPy.
    transposed = values.flatten(1).T.clone(memory_format=torch.contiguous_format)
    columns = transposed.numpy().reshape(*values.shape[1:], len(values))
    counts = (~np.isnan(columns)).sum(-1, keepdims=True)
    found = []
    for share in shares:
        ranks = np.minimum(share * counts, counts - 1).astype(int)
        columns.partition(np.unique(ranks))  # Missing values go last.
        found.append(torch.from_numpy(np.take_along_axis(columns, ranks, -1)[..., 0]).nan_to_num())
    return tuple(found)
