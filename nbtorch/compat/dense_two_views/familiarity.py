"""How far the operating conditions are from any seen in training, and so how far a model is extrapolating."""

import torch
from torch import Tensor

from nbtorch.parts import Module

_NEIGHBOURS = 3


class Familiarity(Module):
    """A weight of at most 1 for a model's residuals, from the nearest examples of training conditions.

    Beyond the distance at which held-out rows typically lay, the weight falls as the inverse of the
    distance. It is lower still near examples at which the model's lasting errors were unusually large.
    """

    columns_: Tensor
    examples_: Tensor
    typical_: float
    difficulty_: Tensor

    def forward(self, features: Tensor) -> Tensor:
        """Map `features` [T, D] to one value a row, as [T, 1]."""
        conditions = features[:, self.columns_]
        lengths = conditions.square().sum(1, keepdim=True) + self.examples_.square().sum(1)
        squares = torch.addmm(lengths, conditions, self.examples_.T, alpha=-2)
        squares, examples = squares.topk(_NEIGHBOURS, largest=False)
        distance = squares.mean(1, keepdim=True).clamp(min=0).sqrt()
        difficulty = self.difficulty_[examples].mean(1, keepdim=True).clamp(min=1)
        return self.typical_ / (distance.clamp(min=self.typical_) * difficulty.sqrt())
