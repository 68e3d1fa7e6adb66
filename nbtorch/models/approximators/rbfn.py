"""The radial basis function network, plain or normalised.

After J. Moody and C. Darken, "Fast learning in networks of locally-tuned processing units" (1989). With h
centres r [n], widths sigma and values v [m]:

    log phi_i = -|x - r_i|^2 / sigma_i^2
    plain:       y = sum_i phi_i v_i                     falls to 0 away from the data
    normalised:  y = sum_i softmax(log phi)_i v_i        stays a weighted mean of the values

The centres come from k-means, the widths from the neighbouring centres, and the values from least squares.
"""

import torch
from torch import Tensor, nn

from nbtorch.errors import check_count, check_flag
from nbtorch.models.approximators.linear import solve_weights
from nbtorch.models.approximators.radial import neighbour_widths, place_centres, squared_distances
from nbtorch.models.base import Approximator, for_each_output


class RBFN(Approximator):
    """A weighted sum of Gaussian bumps.

    Args:
        units: The number of radial units.
        normalised: Whether the activations are divided by their sum.
        refine: Whether an optimiser then moves the centres and widths as well.

    Attributes:
        centres_: [h, n]
        log_widths_: [h, 1]
        values_: [m, h]
    """

    kind = "rbfn"

    def __init__(self, units: int = 15, normalised: bool = False, refine: bool = True) -> None:
        super().__init__()
        check_count("units", units)
        check_flag("normalised", normalised)
        check_flag("refine", refine)
        self.units = units
        self.normalised = normalised
        self.refine = refine
        self.needs_optimiser = refine

    @torch.no_grad()
    def initialise(self, inputs: Tensor, targets: Tensor) -> None:
        self.centres_ = nn.Parameter(place_centres(inputs, self.units, "kmeans"), self.refine)
        self.log_widths_ = nn.Parameter(neighbour_widths(self.centres_).log()[:, None], self.refine)
        self.values_ = nn.Parameter(solve_weights(self.activations(inputs), targets, ridge=1e-8))

    def activations(self, inputs: Tensor) -> Tensor:
        """The weight [..., h] of each unit's value."""
        logarithms = -squared_distances(inputs, self.centres_, (-self.log_widths_).exp())
        return logarithms.softmax(-1) if self.normalised else logarithms.exp()

    def forward(self, inputs: Tensor) -> Tensor:
        return self.activations(inputs) @ self.values_.T

    def parameter_derivatives(self, inputs: Tensor) -> dict[str, Tensor]:
        activations = self.activations(inputs)
        reference = (activations @ self.values_.T)[..., None] if self.normalised else 0
        by_logarithm = (activations[:, None] * (self.values_ - reference))[..., None]
        offsets = inputs[:, None] - self.centres_
        by_centre = 2 * (-2 * self.log_widths_).exp() * offsets
        return {
            "centres_": by_logarithm * by_centre[:, None],
            "log_widths_": by_logarithm * (by_centre * offsets).sum(-1, keepdim=True)[:, None],
            "values_": for_each_output(activations, len(self.values_)),
        }
