"""The healthy covariance of standardised residuals, widened where the record cannot vouch for it."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from nbtorch.models.two_views.wander import wanders
from nbtorch.numerics.autocorrelation import effective_size
from nbtorch.numerics.gaussian import JointGaussian

# What the other sensors leave of one may be so slow that the record holds few independent values of it.
_DOUBLING_VALUES = 40.0  # With this many, the future may stray twice as far as the record did.
_MOST_GROWTH = 30.0  # A gross fault is still seen.
_WANDERER_REACH = 20.0  # In its own deviations: as far as a random walk goes in several times the record.
_ROWS_FOR_GAPS = 2000  # Enough to estimate missing values by, which is slow.
_ACCEPTED_VARIANCE = 2.0  # Along any axis, an accepted period may lie this far out: about what chance gives.


class Healthy(NamedTuple):
    """A sample of k sensors, in time order.

    Attributes:
        smoothed: [N, k] their standardised residuals, as the distance takes them.
        observed: [N, k] their readings.
        size: [k] the physical size of a standardised residual of 1.
        least_variance: [k] what to add to each variance.
    """

    smoothed: Tensor
    observed: Tensor
    size: Tensor
    least_variance: Tensor


class Ellipsoid(JointGaussian):
    """A centred normal distribution of the residuals of some sensors.

    Attributes:
        columns_: [k] the positions of those sensors.
    """

    columns_: Tensor

    def learn(self, columns: Tensor, healthy: Healthy, shrinkage: float) -> Self:
        """Fit to a sample of these `columns`. Their correlations are reduced by the share `shrinkage`."""
        rows = healthy.smoothed
        if rows.isnan().any():
            rows = JointGaussian().fit(rows[:: len(rows) // _ROWS_FOR_GAPS + 1]).fill(rows)
        products = rows.T @ rows / len(rows)
        own_variance = shrinkage * products.diagonal() + healthy.least_variance
        covariance = (1 - shrinkage) * products + torch.diag(own_variance)

        self.columns_ = columns
        self.rows_ = len(rows)
        self.mean_ = torch.zeros_like(own_variance)
        self._take(covariance + torch.diag(_variance_to_come(rows, covariance, healthy)))
        return self

    def terms(self, rows: Tensor) -> Tensor:
        """Each sensor's term [T, k] of the squared distance of `rows` [T, k]. Some may be negative."""
        return (rows @ self.precision_).mul_(rows)

    def add_variance(self, variance: Tensor) -> None:
        """Widen it along each sensor by a `variance` [k]."""
        self._take(torch.linalg.inv(self.precision_) + torch.diag(variance))

    def take_in(self, rows: Tensor) -> None:
        """Widen it in the directions in which `rows` [N, k] lie far out, and in no other."""
        white = self.whiten(rows)
        variances, axes = torch.linalg.eigh(white.T @ white / len(white))
        growth = (variances / _ACCEPTED_VARIANCE).clamp(min=1)
        self._whiten_by(self.whitener_ @ axes / growth.sqrt())

    def _take(self, covariance: Tensor) -> None:
        self._whiten_by(torch.linalg.cholesky(covariance).inverse().T)

    def _whiten_by(self, whitener: Tensor) -> None:
        self.whitener_ = whitener.contiguous()
        self.precision_ = whitener @ whitener.T


def _variance_to_come(rows: Tensor, covariance: Tensor, healthy: Healthy) -> Tensor:
    """The variance [k] that each sensor may show later beyond the record's, as it moves too slowly."""
    precision = torch.linalg.inv(covariance)
    unexplained = rows @ precision / precision.diagonal()
    growth = (1 + (_DOUBLING_VALUES / effective_size(unexplained)[0]).square()).clamp(max=_MOST_GROWTH)
    slow = (growth.square() - 1) / precision.diagonal()
    is_wandering = wanders(healthy.observed, unexplained * healthy.size)
    return slow + torch.where(is_wandering, _WANDERER_REACH**2 * covariance.diagonal(), 0.0)
