"""Operations that mean the same on tensors and, inside a kernel, on single numbers."""

import math
from typing import Any, TypeAlias

import torch
from torch import Tensor

from nbtorch.numerics.kernels import formula, on_numbers

Values: TypeAlias = Any
"""A tensor in the torch form of a recursion, and one number in its compiled loop."""


@on_numbers(lambda condition, chosen, otherwise: chosen if condition else otherwise)
def where(condition: Values, chosen: Values, otherwise: Values) -> Values:
    """`chosen` where the condition holds, and `otherwise` elsewhere."""
    if not isinstance(chosen, Tensor) and not isinstance(otherwise, Tensor):
        # Of two plain numbers, torch would make single precision.
        chosen = torch.full_like(condition, chosen, dtype=torch.float64)
    return torch.where(condition, chosen, otherwise)


@on_numbers(lambda values, least: max(values, least))
def at_least(values: Values, least: Values) -> Values:
    """The greater of the two."""
    return values.maximum(least) if isinstance(least, Tensor) else values.clamp(min=least)


@on_numbers(lambda values, most: min(values, most))
def at_most(values: Values, most: Values) -> Values:
    """The lesser of the two."""
    return values.minimum(most) if isinstance(most, Tensor) else values.clamp(max=most)


@on_numbers(lambda values: math.sqrt(values))
def sqrt(values: Values) -> Values:
    """The square root."""
    return values.sqrt()


@on_numbers(lambda values: math.log(values))
def log(values: Values) -> Values:
    """The natural logarithm."""
    return values.log()


@on_numbers(lambda values: math.exp(values))
def exp(values: Values) -> Values:
    """The exponential function."""
    return values.exp()


@on_numbers(lambda values: math.isnan(values))
def is_missing(values: Values) -> Values:
    """Whether a value is NaN."""
    return values.isnan()


@formula
def clip(values: Values, least: Values, most: Values) -> Values:
    """The values, kept between `least` and `most`."""
    return at_most(at_least(values, least), most)


@formula
def within(values: Values, size: Values) -> Values:
    """The values, kept between `-size` and `size`."""
    return clip(values, -size, size)


@formula
def ewma_step(mean: Values, value: Values, rate: Values) -> Values:
    """An exponentially weighted mean after one more value."""
    return mean + rate * (value - mean)
