"""A multivariate normal fitted to untidy rows: it whitens them, and fills what is missing.

With precision P, the missing entries m of a centred row have the conditional mean `-P_mm^-1 P_mo x_o`. That
is also where the Mahalanobis distance is least, so a filled gap never makes a row look less normal.
"""

from collections.abc import Iterator
from typing import Self

import torch
from torch import Tensor

from nbtorch.errors import DataError
from nbtorch.parts import Module

MOST_DIMENSIONS = 6000  # Such a covariance takes 290 MB, and a fit holds several.

# Smaller variances are rounding, and would swamp a distance.
_RELATIVE_FLOOR = 1e-9
_ABSOLUTE_FLOOR = 1e-18
# These bound the time that gaps add to a fit.
_EM_STEPS = 20
_EM_ROWS = 20_000
_CELLS_AT_ONCE = 4_000_000  # 32 MB of float64.


class JointGaussian(Module):
    """Mean and covariance, with an eigenvalue floor for constant and duplicated columns.

    Missing values are estimated by EM. With fewer than two rows a column, the covariance is shrunk
    (Chen, Wiesel, Eldar and Hero, "Shrinkage algorithms for MMSE covariance estimation").

    Attributes:
        mean_: [d].
        whitener_: [d, d] W, such that `(x - mean) W` has the identity as its covariance.
        precision_: [d, d] the inverse covariance, W W'.
        rows_: How many rows it was fitted on.
    """

    mean_: Tensor
    whitener_: Tensor
    precision_: Tensor
    rows_: int

    def fit(self, rows: Tensor) -> Self:
        """Learn from `rows` [N, d], whose columns are on comparable scales."""
        if rows.shape[1] > MOST_DIMENSIONS:
            raise DataError(
                f"{rows.shape[1]:,} columns, counting their lags, are more than the {MOST_DIMENSIONS:,} that "
                "one covariance may have. Choose fewer sensors or lags."
            )
        rows = rows[~rows.isnan().all(1)]
        self.rows_ = len(rows)
        complete = rows[~rows.isnan().any(1)]
        if len(complete) == len(rows) or len(complete) > 2 * rows.shape[1]:
            self._estimate(complete)
        else:
            self._estimate(torch.where(rows.isnan(), rows.nanmean(0).nan_to_num(), rows))
        if len(complete) < 0.98 * len(rows):
            sample = rows[:: -(-len(rows) // _EM_ROWS)]
            for _ in range(_EM_STEPS):
                self._estimate(self.fill(sample), self._uncertainty(sample.isnan()))
        return self

    def fill(self, rows: Tensor) -> Tensor:
        """`rows` [T, d] with each NaN replaced by its expected value, given the rest of its row."""
        missing = rows.isnan()
        if _can_branch(rows) and not missing.any():
            return rows
        pull = torch.where(missing, 0.0, self.mean_ - rows) @ self.precision_
        if _can_branch(rows):
            shift = torch.zeros_like(rows)
            for where, columns, system in self._gaps(missing):
                shift[where, columns] = torch.linalg.solve(system, pull[where, columns, None])[..., 0]
        else:
            shift = torch.linalg.solve(self._systems(missing), pull[..., None])[..., 0]
        return torch.where(missing, self.mean_ + shift, rows)

    def reconstruction_contributions(self, rows: Tensor) -> Tensor:
        """The log-likelihood gained by correcting each entry alone; 0 for a missing one. Shape: [T, d].

        It is largest for an entry that alone is far wrong, however the columns are correlated (Alcala and
        Qin, "Reconstruction-based contribution for process monitoring").
        """
        missing = rows.isnan()
        sharpness = self.precision_.diagonal()
        # Where its partners are missing, less is known of what an entry should be.
        lost = torch.zeros_like(rows)
        if not _can_branch(rows):
            ties = self.precision_ * missing[:, :, None]
            lost = (ties * torch.linalg.solve(self._systems(missing), ties)).sum(1)
        elif missing.any():
            for where, columns, system in self._gaps(missing):
                ties = self.precision_[columns]
                lost[where[:, 0]] = (ties * torch.linalg.solve(system, ties)).sum(1)
        pull = (self.fill(rows) - self.mean_) @ self.precision_
        return (pull.square() / (2 * (sharpness - lost).maximum(1e-14 * sharpness))).masked_fill(missing, 0.0)

    def whiten(self, rows: Tensor) -> Tensor:
        """Whiten complete `rows` [T, d], so that their squares add up to the squared Mahalanobis distance."""
        return (rows - self.mean_) @ self.whitener_

    def _estimate(self, rows: Tensor, uncertainty: Tensor | float = 0.0) -> None:
        count, width = rows.shape
        self.mean_ = rows.mean(0).nan_to_num()
        centred = rows - self.mean_
        variances, axes = torch.linalg.eigh((centred.T @ centred + uncertainty) / max(count - 1, 1))
        average = variances.mean()
        if count < 2 * width:
            excess = (count + 1) * (variances - average).square().sum()
            share = (variances.square().sum() + variances.sum() ** 2) / excess
            variances = variances.lerp(average, share.nan_to_num(1.0).clamp(max=1))
        floor = max(_RELATIVE_FLOOR * float(average), _ABSOLUTE_FLOOR)
        self.whitener_ = axes * variances.clamp(min=floor).rsqrt()
        self.precision_ = self.whitener_ @ self.whitener_.T

    def _uncertainty(self, missing: Tensor) -> Tensor:
        """The summed conditional covariance [d, d] of the missing entries, which filling them leaves out."""
        total = torch.zeros_like(self.precision_)
        for _, columns, system in self._gaps(missing):
            total.index_put_((columns[:, :, None], columns[:, None]), system.inverse(), accumulate=True)
        return total

    def _gaps(self, missing: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Rows [R, 1] that lack k entries each, those columns [R, k], and their precision [R, k, k]."""
        counts = missing.sum(1)
        for count in counts.unique().tolist():
            if 0 < count < missing.shape[1]:
                for where in (
                    (counts == count).nonzero().split(max(_CELLS_AT_ONCE // (count * missing.shape[1]), 1))
                ):
                    columns = missing[where[:, 0]].nonzero()[:, 1].view(-1, count)
                    yield where, columns, self.precision_[columns[:, :, None], columns[:, None]]

    def _systems(self, missing: Tensor) -> Tensor:
        """The precision among each row's missing entries, and the identity elsewhere. Shape: [T, d, d]."""
        identity = torch.eye(missing.shape[1], dtype=self.precision_.dtype, device=missing.device)
        return torch.where(missing[:, :, None] & missing[:, None], self.precision_, identity)


def _can_branch(rows: Tensor) -> bool:
    """Whether there are values to look at, so that work is spent on the incomplete rows alone."""
    return not (torch.compiler.is_exporting() or rows.is_meta)
