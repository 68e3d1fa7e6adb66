"""Sharing a statistic out among the sensors."""

from torch import Tensor


def share_out(total: Tensor, evidence: Tensor) -> Tensor:
    """Divide each row's `total` [T] among the sensors, in proportion to their `evidence` [T, m] >= 0."""
    summed = evidence.sum(1, keepdim=True)
    return total[:, None] * (evidence / summed).masked_fill(summed == 0, 1 / evidence.shape[1])


def shares_of_levels(levels: Tensor, highest: Tensor) -> Tensor:
    """Each sensor's share by the fourth power of its level, so that the healthy many get little.

    Shape: [T, m].

    Args:
        levels: [T, m] the highest chart of each sensor; negative if it was not scored.
        highest: [T] the highest of all.
    """
    relative = levels.clamp(min=0) / highest[:, None].clamp(min=1e-300)
    powers = relative.square_().square_()
    return powers.div_(powers.sum(1, keepdim=True).clamp(min=1))
