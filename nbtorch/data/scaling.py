"""Physical units to the scale that a model works in, and back."""

from typing import Literal, Self

import torch
from torch import Tensor

from nbtorch.errors import check_choice
from nbtorch.parts import Module

Scaling = Literal["standard", "minmax"]


class Scaler(Module):
    """`(x - offset) / scale` for each column, learned around missing values.

    Args:
        method: `standard` gives mean 0 and population deviation 1; `minmax` maps the range to [0, 1].
    """

    offset_: Tensor
    scale_: Tensor

    def __init__(self, method: Scaling = "standard") -> None:
        super().__init__()
        check_choice("scaling", method, ("standard", "minmax"))
        self.method = method

    def fit(self, rows: Tensor) -> Self:
        """Learn from `rows` [N, n]. A constant column keeps its own units, so that a later move shows."""
        low = rows.amin(0)
        high = rows.amax(0)
        mean = torch.mean
        if low.isnan().any():  # Working around gaps is several times slower.
            missing = rows.isnan()
            mean = torch.nanmean
            low = rows.masked_fill(missing, torch.inf).amin(0)
            high = rows.masked_fill(missing, -torch.inf).amax(0)
        if self.method == "standard":
            offset = mean(rows, 0)
            scale = mean((rows - offset).square_(), 0).sqrt()
        else:
            offset = low
            scale = high - low
        varies = high > low
        self.offset_ = torch.where(varies, offset, low).nan_to_num(posinf=0.0)
        self.scale_ = torch.where(varies & (scale > 0), scale, 1.0)
        return self

    def forward(self, rows: Tensor) -> Tensor:
        return (rows - self.offset_).div_(self.scale_)

    def inverse(self, scaled: Tensor) -> Tensor:
        """Back to physical units."""
        return (scaled * self.scale_).add_(self.offset_)
