"""Which sensors wander: the record is too short to show their range, and no other column explains them."""

from torch import Tensor

from nbtorch.numerics.autocorrelation import effective_size

_FEWEST_LEVELS = 35  # With fewer independent values, a mean is not known to a sixth of a deviation.
_MOST_UNEXPLAINED = 0.25  # With more of its variance left, the other columns do not pin a sensor down.


def wanders(observed: Tensor, errors: Tensor) -> Tensor:
    """Whether each sensor wanders, from its readings and what the others leave of them [N, m]. Shape: [m]."""
    levels = observed - observed.nanmean(0)
    variance = levels.square().nanmean(0)
    is_slow = effective_size(levels)[0] < _FEWEST_LEVELS
    has_slow_errors = effective_size(errors)[0] < _FEWEST_LEVELS
    has_large_errors = errors.square().nanmean(0) > _MOST_UNEXPLAINED * variance
    ever_moves = (observed.diff(dim=0).abs() > 0).any(0)
    return ever_moves & is_slow & (has_slow_errors | has_large_errors)
