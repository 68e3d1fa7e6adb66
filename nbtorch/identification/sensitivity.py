"""Statistical sensitivity analysis: which inputs a fitted function really uses.

From A. Muñoz San Roque's thesis (1996), chapter 2. The slope dy/dx of an idle input is near zero in every
row. With standardised data, an input's score is the 95th percentile of its absolute slope, as a share of the
largest such percentile. It describes the model, not the process: correlated inputs may trade slopes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nbtorch.models.base import Approximator

_SLOPE_QUANTILE = 0.95  # Near the steepest slope, but not set by a few outliers.


@dataclass(frozen=True)
class Sensitivity:
    """The slopes [N, m, n] of m outputs along the n inputs called `names`."""

    slopes: np.ndarray
    names: list[str]

    @classmethod
    @torch.no_grad()
    def of(cls, function: Approximator, inputs: Tensor, targets: Tensor, names: Sequence[str]) -> Self:
        """Measure in the rows that the function fits to within twice its usual error."""
        errors = (targets - function(inputs)).square()
        is_fitted = (errors / errors.mean(0)).nan_to_num().mean(1) <= 4
        return cls(function.input_jacobian(inputs[is_fitted]).cpu().numpy(), list(names))

    def scores_by_output(self) -> np.ndarray:
        """The score of each regressor for each output, from 0 to 1. Shape: [m, n]."""
        sizes = np.quantile(np.abs(self.slopes), _SLOPE_QUANTILE, axis=0)
        return sizes / np.maximum(sizes.max(1, keepdims=True), np.finfo(sizes.dtype).tiny)

    @property
    def scores(self) -> pd.Series:
        """Each input's score for the output that needs it most."""
        return pd.Series(self.scores_by_output().max(0), self.names, name="score")
