"""The structural search: grow a model until the validation loss stops falling."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

from nbtorch.errors import ConfigError, check_count

ModelT = TypeVar("ModelT")


def search_size(
    fit: Callable[[int], tuple[ModelT, float]],
    sizes: Sequence[int],
    patience: int = 2,
    least_gain: float = 0.01,
) -> tuple[ModelT, dict[int, float]]:
    """The model of the smallest size that no larger one clearly beats, and the loss of each size tried.

    Args:
        fit: Fits a model of a given size, and returns it with its validation loss.
        sizes: The sizes to try, smallest first.
        patience: Sizes in a row without a gain before the search ends.
        least_gain: The share of the loss that a larger model must save.
    """
    check_sizes(sizes)
    losses: dict[int, float] = {}
    loss_to_beat = math.inf
    waited = 0
    for size in sorted(set(sizes)):
        model, loss = fit(size)
        waited += 1
        if loss < loss_to_beat or not losses:
            best = model
            waited = 0
            loss_to_beat = loss - least_gain * abs(loss) if math.isfinite(loss) else math.inf
        losses[size] = loss
        if waited >= patience:
            break
    return best, losses


def check_sizes(sizes: Sequence[int]) -> None:
    """Raise a `ConfigError` unless `sizes` lists numbers of units."""
    if isinstance(sizes, str) or not isinstance(sizes, Sequence) or not sizes:
        raise ConfigError(f"sizes must be a list of numbers of units, such as [4,8,16], not {sizes!r}.")
    for size in sizes:
        check_count("Each of sizes", size)
