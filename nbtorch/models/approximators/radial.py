"""What the radial networks share: distances, the placing of centres, and first widths."""

import torch
from torch import Tensor

from nbtorch.errors import check_choice

CLUSTERINGS = ("leader", "kmeans")

_FAR = 1e8
"""Standardised inputs are cut off here, so that their squares stay finite even in float32."""

_PASSES = 10  # Passes of k-means. The centres need to cover the data, not to converge.


def squared_distances(inputs: Tensor, centres: Tensor, scales: Tensor | None = None) -> Tensor:
    """`sum_k scales[i, k]^2 (inputs[..., k] - centres[i, k])^2`, [..., h], without a tensor [..., h, n]."""
    weights = torch.ones_like(centres) if scales is None else scales.square().expand_as(centres)
    inputs = inputs.to(centres.dtype).clamp(-_FAR, _FAR)
    coefficients = torch.cat([weights, -2 * weights * centres], dim=1)
    constants = (weights * centres.square()).sum(1)
    powers = torch.cat([inputs.square(), inputs], dim=-1)
    if not inputs.is_meta and torch.is_autocast_enabled(inputs.device.type):
        # A small difference of large terms, of which half precision would leave nothing.
        with torch.autocast(inputs.device.type, enabled=False):
            return torch.nn.functional.linear(powers, coefficients, constants)
    return torch.nn.functional.linear(powers, coefficients, constants)


def nearest_centre(inputs: Tensor, centres: Tensor) -> Tensor:
    """The position [N] of each row's nearest centre."""
    return squared_distances(inputs, centres).argmin(-1)


def cluster_sums(values: Tensor, members: Tensor, clusters: int) -> tuple[Tensor, Tensor]:
    """The sum [h, m] of `values` [N, m] in each cluster, and the number [h, 1] of its `members`."""
    sums = values.new_zeros(clusters, values.shape[1]).index_add_(0, members, values)
    return sums, values.new_zeros(clusters, 1).index_add_(0, members, values.new_ones(len(values), 1))


def place_centres(inputs: Tensor, units: int, clustering: str = "leader") -> Tensor:
    """Centres [h, n] from ten passes of k-means.

    With `leader`, each starting centre is the row farthest from those before it, so that rare conditions get
    a unit too. With `kmeans` they are drawn at random, and so follow the density.
    """
    check_choice("clustering", clustering, CLUSTERINGS)
    if clustering == "leader":
        centres = _farthest_rows(inputs, units)
    else:
        centres = inputs[torch.randperm(max(len(inputs), units))[:units] % len(inputs)]
    for _ in range(_PASSES):
        sums, counts = cluster_sums(inputs, nearest_centre(inputs, centres), units)
        centres = torch.where(counts > 0, sums / counts, centres)
    return centres


def neighbour_widths(centres: Tensor) -> Tensor:
    """Each centre's mean distance [h] to its two nearest distinct centres, or 1 if it has none."""
    distances = torch.cdist(centres, centres, compute_mode="donot_use_mm_for_euclid_dist")
    nearest = distances.masked_fill(distances < 1e-6, torch.inf).topk(min(2, len(centres)), largest=False)
    return nearest.values.where(nearest.values.isfinite(), torch.nan).nanmean(1).nan_to_num(1.0)


def _farthest_rows(inputs: Tensor, count: int) -> Tensor:
    chosen = [inputs[int(torch.randint(len(inputs), ()))]]
    gaps = torch.full_like(inputs[:, 0], torch.inf)
    while len(chosen) < count:
        gaps = gaps.minimum((inputs - chosen[-1]).square().sum(1))
        chosen.append(inputs[gaps.argmax()])
    return torch.stack(chosen)
