"""The shapes that window detectors look for, and the whitening that comes first."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize


def whitening(covariance: Tensor) -> Tensor:
    """The symmetric `Rzz^-1/2` [..., D, D]; unlike a Cholesky factor it leaves slow shapes nearly slow."""
    values, vectors = torch.linalg.eigh(covariance)
    floor = 1e-10 * values[..., -1:]
    values = values.maximum(floor).where(floor > 0, 1.0)
    return vectors * values.rsqrt()[..., None, :] @ vectors.mT


def slepian_basis(window: int, rank: int, bandwidth: float) -> Tensor:
    """The orthonormal shapes best confined to frequencies below `pi * bandwidth`. Shape: [window, rank]."""
    # This tridiagonal matrix has the eigenvectors of the sinc matrix, without its vanishing eigenvalues.
    steps = torch.arange(window, dtype=torch.float64)
    diagonal = ((window - 1) / 2 - steps).square() * math.cos(math.pi * bandwidth)
    below = steps[1:] * (window - steps[1:]) / 2
    return torch.linalg.eigh(diagonal.diag() + below.diag(-1)).eigenvectors.flip(1)[:, :rank]


def growth_filter(covariance: Tensor, degree: int) -> Tensor:
    """The weights [..., 1, D] that estimate c: take differences `degree` times, then match a constant."""
    differences = torch.eye(covariance.shape[-1], dtype=covariance.dtype).diff(degree, dim=0)
    root = whitening(differences @ covariance @ differences.mT)
    return normalize(root.sum(-2, keepdim=True), dim=-1, eps=0) @ root @ differences


def signatures(window: int) -> tuple[Tensor, Tensor]:
    """The shapes [count, window] of gradual events (ramps) and of abrupt ones (spikes; jumps that decay)."""
    steps = torch.arange(window, dtype=torch.float64)
    age = steps - steps[:, None]
    # Before its fourth sample, a ramp is too like a jump in noise.
    ramps = (age + 1).clamp(min=0)[: max(window - 3, 1)]
    return ramps, torch.cat([(age == 0).double(), (window - age).where(age >= 0, 0)[:-1]])
