"""The healthy size of each sensor's residual, from a sample of the record without its wild rows."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from nbtorch.detection.statistics.distance.equations import Standard
from nbtorch.models.base import Explanation
from nbtorch.numerics.quantiles import column_quantiles

_SAMPLED_ROWS = 8000  # Over a hundred for each sensor of a covariance.
_TAIL = 0.002  # The working range leaves out this share at each end, as spikes teach nothing.
_FEWEST_ROWS = 3
_LEAST_SHARE = 0.005  # A share of a sensor's own deviation. What is smaller cannot be seen on a plot.
_MOST_VARIANCE = 1e12  # It keeps the covariance of a residual that is all but exact invertible.


class Sample(NamedTuple):
    """Rows spread evenly over some runs, in time order.

    Attributes:
        positions: For each run, the positions of its rows.
        residual: [N, m] the last view of each sensor.
        observed: [N, m]
        error: [N, m] `observed - expected`.
    """

    positions: list[Tensor]
    residual: Tensor
    observed: Tensor
    error: Tensor

    @classmethod
    def of(cls, runs: list[Explanation]) -> Self:
        """Some of the rows that have a residual, without those that lie far outside the working range."""
        lengths = [len(run.residual) for run in runs]
        stride = sum(lengths) // _SAMPLED_ROWS + 1
        spread_out = [torch.arange(0, length, stride) for length in lengths]
        residual = torch.cat([run.residual[::stride, -1] for run in runs])
        is_kept = _is_ordinary(residual)
        by_run = zip(spread_out, is_kept.split([len(rows) for rows in spread_out]), strict=True)
        positions = [rows[kept] for rows, kept in by_run]
        observed = torch.cat([run.observed[rows] for run, rows in zip(runs, positions, strict=True)])
        expected = torch.cat([run.expected[rows] for run, rows in zip(runs, positions, strict=True)])
        return cls(positions, residual[is_kept], observed, observed - expected)


class Units(NamedTuple):
    """What one deviation of each sensor's residual is. A sensor that never moved has a gain of 0.

    Attributes:
        standard: How its residual is standardised.
        size: [m] the physical size of a standardised residual of 1.
        ranges: [m] the working range of its readings.
        least_variance: [m] what is added to its standardised variance, so that nothing invisible alarms.
    """

    standard: Standard
    size: Tensor
    ranges: Tensor
    least_variance: Tensor

    @classmethod
    def of(cls, sample: Sample) -> Self:
        """Learn them from healthy rows."""
        low, high = column_quantiles(sample.observed, _TAIL, 1 - _TAIL)
        deviation = _deviation(sample.residual)
        size = _deviation(sample.error)
        moves = (high > low) & (deviation > 0) & (size > 0)
        standard = Standard(sample.residual.nanmean(0).nan_to_num(), torch.where(moves, 1 / deviation, 0.0))
        least = (_LEAST_SHARE * _deviation(sample.observed) / size).square().clamp(max=_MOST_VARIANCE)
        return cls(standard, torch.where(moves, size, 1.0), high - low, torch.where(moves, least, 1.0))


def _is_ordinary(residual: Tensor) -> Tensor:
    """Whether a row has a residual, and none that lies outside its range by more than that range."""
    is_scored = ~residual.isnan().all(1)
    low, high = column_quantiles(residual, _TAIL, 1 - _TAIL)
    span = high - low
    is_wild = ((residual < low - span) | (residual > high + span)) & (span > 0)
    is_ordinary = is_scored & ~is_wild.any(1)
    return is_ordinary if is_ordinary.sum() >= _FEWEST_ROWS else is_scored


def _deviation(values: Tensor) -> Tensor:
    return (values - values.nanmean(0)).square_().nanmean(0).sqrt().nan_to_num()
