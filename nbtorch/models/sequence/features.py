"""What the sequence model reads: causal averages of each column, taken over the readings that are there.

Each column gives a row of `BLOCKS` features:

    level      the fastest average of its past, nearly its last reading
    changes    each slower average, less the level
    step       its present reading, less the level
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear, pad

_DECAYS = (0.2, 0.5, 0.8, 0.97)  # From one row to the next: memories of about 1, 2, 5 and 30 rows.
BLOCKS = len(_DECAYS) + 1
LEVEL = 0
STEP = BLOCKS - 1
LONGEST_CONTEXT = 400  # Beyond it, the weights of the fastest average underflow.
_BLOCK_ROWS = 16  # Longer blocks multiply more zeros, and shorter ones copy the past more often.


class Features(NamedTuple):
    """Both [B, T, columns, BLOCKS]: the features, and how much of each is missing, from 0 to 1."""

    values: Tensor
    gaps: Tensor


def causal_convolution(series: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """Map `series` [B, K + T, columns, in] to [B, T, columns, out], each row from the K before it.

    All columns share the filters `weight` [out, in, K].
    """
    past = series[:, :-1].permute(0, 2, 3, 1)
    if past.shape[-1] == weight.shape[-1]:  # One row, as in a stream. Onnxruntime has no float64 convolution.
        return linear(past.flatten(2), weight.flatten(1), bias)[:, None]
    # As products of blocks of rows with a banded matrix, which takes a fraction of the time of conv1d.
    taps = weight.shape[-1]
    rows = past.shape[-1] - weight.shape[-1] + 1
    span = taps + _BLOCK_ROWS - 1
    blocks = pad(past, (0, -rows % _BLOCK_ROWS)).unfold(-1, span, _BLOCK_ROWS).permute(0, 3, 1, 2, 4)
    banded = pad(weight, (_BLOCK_ROWS - 1,) * 2).unfold(-1, span, 1).flip(2).permute(2, 0, 1, 3)
    filtered = linear(blocks.flatten(3), banded.flatten(2).flatten(0, 1)).unflatten(-1, (_BLOCK_ROWS, -1))
    filtered = filtered.transpose(2, 3).flatten(1, 2)[:, :rows]
    return filtered if bias is None else filtered + bias


def features_of(rows: Tensor, context: int) -> Features:
    """The features of scaled `rows` [B, context + T, columns], in which NaN is a missing reading."""
    missing = rows.isnan()
    readings = rows.masked_fill(missing, 0.0)
    seen = (~missing).to(rows.dtype)
    filters = rows.new_tensor([[decay**age for age in reversed(range(context))] for decay in _DECAYS])
    filters = (filters / filters.sum(1, keepdim=True))[:, None]
    sums = causal_convolution(readings[..., None], filters)
    coverage = causal_convolution(seen[..., None], filters)
    present = readings[:, context:, :, None]
    is_absent = missing[:, context:, :, None]
    has_past = coverage[..., -1:] > 0
    # With no past a column is taken to have been steady, and with no reading at all to be at its mean.
    averages = torch.where(has_past, sums / torch.where(has_past, coverage, 1.0), present)
    level = averages[..., :1]
    values = torch.cat([level, averages[..., 1:] - level, (present - level).masked_fill(is_absent, 0.0)], -1)
    unknown = [(is_absent & ~has_past), 1 - coverage[..., 1:], (is_absent | ~has_past)]
    return Features(values, torch.cat([gap.to(rows.dtype) for gap in unknown], -1).clamp(min=0))
