"""The static half of a Wiener predictor: `g(v) = E[x | linear prediction = v]`, one for each horizon.

After Bernabeu Soler's doctoral thesis. Whatever its design, g is kept as a table of `g(v) - v` on an even
grid. Beyond the grid it goes on with slope 1, so that it never diverges and never hides a large event.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from nbtorch.models.wiener.linear_prediction import least_squares

# Further out, too few pairs remain to shape a curve.
_GRID_POINTS = 65
_GRID_DEVIATIONS = 3.5
_FEWEST_AVERAGED = 100  # A knot's noise is then a tenth of one error's.
_DEGREE = 3


def fit_curve(design: str, linear: Tensor, actual: Tensor) -> Tensor:
    """Fit g to pairs of `linear` predictions and `actual` values, both [..., V] and NaN where missing.

    Returns:
        [..., 2 + K]: the grid's first point, its step, and the correction at each of its K points.
    """
    missing = linear.isnan() | actual.isnan()
    linear = linear.masked_fill(missing, torch.nan)
    actual = actual.masked_fill(missing, torch.nan)
    mean, deviation = _mean_and_deviation(linear)
    low = linear.masked_fill(missing, torch.inf).amin(-1, True).maximum(mean - _GRID_DEVIATIONS * deviation)
    high = linear.masked_fill(missing, -torch.inf).amax(-1, True).minimum(mean + _GRID_DEVIATIONS * deviation)
    low, step = low.nan_to_num(0.0), ((high - low) / (_GRID_POINTS - 1)).nan_to_num(0.0).clamp(min=1e-9)
    corrections = DESIGNS[design](linear, actual, low + step * torch.arange(_GRID_POINTS))
    return torch.cat([low, step, corrections.nan_to_num(0.0, 0.0, 0.0)], dim=-1)


def apply_curve(curve: Tensor, linear: Tensor) -> Tensor:
    """g of `linear` [..., V], for a `curve` [..., 2 + K] from `fit_curve`."""
    corrections = curve[..., 2:]
    last = corrections.shape[-1] - 1
    position = ((linear - curve[..., :1]) / curve[..., 1:2]).where(~linear.isnan(), 0).clamp(0, last)
    below = position.floor().clamp(max=last - 1)
    left = corrections.gather(-1, below.long())
    right = corrections.gather(-1, below.long() + 1)
    return linear + left + (position - below) * (right - left)


def hermite_basis(values: Tensor) -> Tensor:
    """The polynomials He_0 to He_3, by `He_{m+1} = v He_m - m He_{m-1}`. Shape: [..., 4]."""
    basis = [torch.ones_like(values), values]
    for degree in range(1, _DEGREE):
        basis.append(values * basis[-1] - degree * basis[-2])
    return torch.stack(basis, dim=-1)


def _linear(linear: Tensor, actual: Tensor, grid: Tensor) -> Tensor:
    return torch.zeros_like(grid)


def _direct(linear: Tensor, actual: Tensor, grid: Tensor) -> Tensor:
    """Sort the pairs and slide a window along them; each knot is a window's mean, on both axes."""
    counts = (~linear.isnan()).sum(-1, keepdim=True)
    linear, order = linear.nan_to_num(torch.inf).contiguous().sort(-1)
    errors = actual.gather(-1, order) - linear
    # Equal predictions come in no meaningful order, so they all take their mean error.
    if (linear.diff() == 0).any():
        errors = _means(errors, *(torch.searchsorted(linear, linear, right=side) for side in (False, True)))
    # A large pool can afford a longer window, whose knots are less noisy.
    width = counts.pow(0.6).long().clamp(min=_FEWEST_AVERAGED).minimum(counts)
    starts = torch.arange(linear.shape[-1]).minimum(counts - width)
    knots = _means(linear, starts, starts + width)
    corrections = _means(errors, starts, starts + width)
    above = torch.searchsorted(knots, grid.contiguous())
    left = (above - 1).clamp(min=0)
    right = above.clamp(max=knots.shape[-1] - 1)
    share = (grid - knots.gather(-1, left)) / (knots.gather(-1, right) - knots.gather(-1, left))
    return corrections.gather(-1, left).lerp(corrections.gather(-1, right), share.nan_to_num(0.0).clamp(0, 1))


def _hermite(linear: Tensor, actual: Tensor, grid: Tensor) -> Tensor:
    """A cubic by least squares on the Hermite basis."""
    basis, on_grid = _standard_bases(linear, grid)
    return (on_grid @ least_squares(basis, actual[..., None]).mT)[..., 0] - grid


def _hermite_moments(linear: Tensor, actual: Tensor, grid: Tensor) -> Tensor:
    """The thesis's cubic, with coefficients `E[x He_m] / m!`. It holds for Gaussian predictions only."""
    basis, on_grid = _standard_bases(linear, grid)
    mean = actual.nanmean(-1, keepdim=True)
    factorials = grid.new_tensor([math.factorial(degree) for degree in range(_DEGREE + 1)])
    coefficients = (basis * (actual - mean)[..., None]).nanmean(-2, keepdim=True) / factorials
    return mean + (on_grid * coefficients).sum(-1) - grid


def _standard_bases(linear: Tensor, grid: Tensor) -> tuple[Tensor, Tensor]:
    mean, deviation = _mean_and_deviation(linear)
    inside = linear.clamp(grid[..., :1], grid[..., -1:])
    return hermite_basis((inside - mean) / deviation), hermite_basis((grid - mean) / deviation)


def _mean_and_deviation(values: Tensor) -> tuple[Tensor, Tensor]:
    mean = values.nanmean(-1, keepdim=True)
    return mean, (values - mean).square().nanmean(-1, keepdim=True).sqrt()


def _means(values: Tensor, starts: Tensor, stops: Tensor) -> Tensor:
    totals = torch.nn.functional.pad(values.nan_to_num(0.0, 0.0, 0.0).cumsum(-1), (1, 0))
    return (totals.gather(-1, stops) - totals.gather(-1, starts)) / (stops - starts)


DESIGNS: dict[str, Callable[[Tensor, Tensor, Tensor], Tensor]] = {
    "none": _linear,
    "direct": _direct,
    "hermite": _hermite,
    "hermite_moments": _hermite_moments,
}
