"""How far the operating conditions are from any seen in training, and so how far a model is extrapolating."""

import math
from typing import Self

import torch
from torch import Tensor

from nbtorch.parts import Module

_EXAMPLES, _NEIGHBOURS = 256, 3
_LEAST_DISTANCE = 0.15  # In deviations of each condition. Nearer than this is not extrapolation.


class Familiarity(Module):
    """1 up to the distance at which held-out rows typically lie from the rest; then falling as its inverse.

    A linear model's error grows in proportion to the distance, so a residual times this keeps its scale.
    """

    columns_: Tensor
    examples_: Tensor
    folds_: Tensor
    typical_: float

    def fit(self, features: Tensor, fold: Tensor, columns: Tensor) -> Self:
        """Learn from rows of `features` [N, D] in contiguous folds [N], whose `columns` are the conditions."""
        chosen = torch.linspace(0, len(features) - 1, min(_EXAMPLES, len(features))).long()
        self.columns_, self.examples_, self.folds_ = columns, features[chosen][:, columns], fold[chosen]
        typical = float(self._distance(features, fold[:, None]).median())
        self.typical_ = max(typical, _LEAST_DISTANCE * math.sqrt(len(columns)))
        return self

    def forward(self, features: Tensor, fold: int | None = None) -> Tensor:
        """[T, 1] for `features` [T, D]; for training rows, as if their own `fold` had not been seen."""
        return self.typical_ / self._distance(features, fold).clamp(min=self.typical_)

    def _distance(self, features: Tensor, fold: Tensor | int | None) -> Tensor:
        conditions = features[:, self.columns_]
        lengths = conditions.square().sum(1, keepdim=True) + self.examples_.square().sum(1)
        squares = torch.addmm(lengths, conditions, self.examples_.T, alpha=-2)
        if fold is not None:
            squares = squares.masked_fill(self.folds_ == fold, torch.inf)
        return squares.topk(_NEIGHBOURS, largest=False).values.mean(1, keepdim=True).clamp(min=0).sqrt()
