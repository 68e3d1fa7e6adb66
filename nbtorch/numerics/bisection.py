"""The smallest size at which a trial succeeds, by bisection on a logarithmic scale."""

from collections.abc import Callable

import torch
from torch import Tensor


def smallest_success(
    succeeds: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, halvings: int
) -> Tensor:
    """The smallest sizes between `low` and `high` that were seen to succeed; infinite if `high` fails.

    Shape: [m].

    >>> found = smallest_success(lambda size: size > 3, torch.ones(2), torch.tensor([100.0, 2.0]), 12)
    >>> [round(size, 2) for size in found.tolist()]
    [3.0, inf]
    """
    can_succeed = succeeds(high)
    for _ in range(halvings):
        middle = (low * high).sqrt()
        has_succeeded = succeeds(middle)
        low = torch.where(has_succeeded, low, middle)
        high = torch.where(has_succeeded, middle, high)
    return torch.where(can_succeed, high, torch.inf)
