"""The trend of a loss, by which training stops (A. Muñoz San Roque's doctoral thesis, 1996, chapter 2)."""

import math
from collections.abc import Sequence
from statistics import linear_regression


def trend(losses: Sequence[float], logarithmic: bool = True) -> float:
    """The least-squares slope of `log10(loss)` a step, or NaN if any loss is not finite.

    It is the slope of the loss itself if not `logarithmic`, or if a loss is not positive.
    """
    if not all(map(math.isfinite, losses)):
        return math.nan
    values = [math.log10(loss) for loss in losses] if logarithmic and min(losses) > 0 else losses
    return linear_regression(range(len(values)), values).slope
