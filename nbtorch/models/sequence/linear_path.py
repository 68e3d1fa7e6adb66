"""The linear path around the sequence model's layers, which is solved rather than trained.

Plants hold relations that are exact to a thousandth, and the noise of gradient steps would drown them. For
each sensor there are two ridge regressions on the features of `features.py`:

    temporal    from everything but its own present reading
    cross       from the other columns alone, so that it cannot follow its own drift

Both are read off one inverse covariance P: a set of features o, given the rest, errs by `P_oo^-1 P_o x`.
"""

from typing import Self

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from nbtorch.models.sequence.features import BLOCKS, LEVEL, STEP, Features
from nbtorch.numerics.autocorrelation import effective_size
from nbtorch.parts import Module

FOLDS = 5
_PENALTIES = (1e-5, 1e-3, 1e-2, 1e-1, 1.0)  # As shares of each feature's variance.
_FEWEST_LEVELS = 100  # Independent values that it takes to know a sensor's normal level.
_LOOSE = 0.25  # A cross view that leaves more of a sensor's variance does not pin its level down.
_NOISE_FLOOR = 1e-6  # In variances of the sensor; it keeps constant and duplicated ones finite.
# A slow chart averages noise away, but not an error that lasts, which so counts for more than its variance.
_DEAD = 20.0  # The factor on the error from a column with no readings at all.
_PASSING = 2.0  # The factor on the error from a shorter gap.
_NOVELTY = 30.0  # The factor on the error of the weights, in conditions that the record hardly holds.


class LinearPath(Module):
    """Turns features into the errors of both views, and the variance that gaps and novelty add to them.

    Attributes:
        errors_: The layer from the scaled features to the errors [2 m], in units of `deviation_`.
        variants_: The same for the differences between the fits that each left out a part of the record.
        deviation_: [2, m] the size of the errors on those parts, in scaled units.
        wanders_: [m] the sensors whose level is unknown, and which are judged on their changes alone.
        imputation_: [D, 2 m] the variance that each feature adds while it is missing.
        offset_, gain_: [columns, BLOCKS] standardise the features. The gain is 0 for one that is not used.
    """

    errors_: nn.Linear
    variants_: nn.Linear
    deviation_: Tensor
    wanders_: Tensor
    offset_: Tensor
    gain_: Tensor
    imputation_: Tensor

    def fit(self, features: Features, sensors: int) -> Self:
        """Learn from `features` [N, columns, BLOCKS] in time order, whose first columns are the `sensors`."""
        values = features.values
        is_read = features.gaps[:, :sensors, STEP] == 0
        self.offset_ = values.mean(0)
        spread = values.std(0, correction=0)
        varies = spread > 1e-9
        spread = torch.where(varies, spread, 1.0)
        scaled = ((values - self.offset_) / spread).flatten(1)
        folds = scaled.tensor_split(FOLDS)
        products = torch.stack([fold.T @ fold for fold in folds]) / len(scaled)
        levels = values[:, :sensors, LEVEL] + values[:, :sensors, STEP]
        is_slow = (effective_size(levels - levels.mean(0))[0] < _FEWEST_LEVELS) & varies[:sensors, LEVEL]

        self.wanders_ = torch.zeros_like(is_slow)
        while True:  # Two wandering sensors can explain each other by chance, until one is set free.
            weights = _regressions(products, spread, self.wanders_)
            errors = torch.cat([fold @ weight for fold, weight in zip(folds, weights, strict=False)])
            errors = errors.unflatten(1, (2, sensors)).masked_fill(~is_read[:, None], torch.nan)
            variance = errors.square().nanmean(0).nan_to_num(1.0)
            is_loose = (variance[1] > _LOOSE) | (effective_size(errors[:, 1])[0] < _FEWEST_LEVELS)
            if not (more := is_slow & is_loose & ~self.wanders_).any():
                break
            self.wanders_ = self.wanders_ | more

        self.deviation_ = (variance + _NOISE_FLOOR).sqrt()
        self.gain_ = 1 / spread
        self.gain_[:sensors, LEVEL][self.wanders_] = 0
        weights = weights / self.deviation_.flatten()
        self.errors_ = _fixed_layer(weights[-1])
        self.variants_ = _fixed_layer((weights[:-1] - weights[-1]).permute(1, 2, 0).flatten(1))
        by_gap = weights[-1].square() * varies.flatten()[:, None]
        lasting = torch.where(torch.arange(len(by_gap)) % BLOCKS == LEVEL, _DEAD, _PASSING)
        self.imputation_ = by_gap * lasting[:, None].to(by_gap)
        return self

    def standardised(self, features: Features) -> Tensor:
        """The features on a common scale. Shape: [..., columns, BLOCKS]."""
        return (features.values - self.offset_) * self.gain_

    def forward(self, features: Features, folds: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The errors [..., 2, m] and their added variance, both in units of `deviation_`.

        With `folds` [...], each row is judged by the fit that left that part of the record out.
        """
        scaled = self.standardised(features).flatten(-2)
        errors = self.errors_(scaled)
        variants = self.variants_(scaled).unflatten(-1, (-1, FOLDS))
        if folds is not None:
            is_own = one_hot(folds, FOLDS)[..., None, :]
            errors = errors + (variants * is_own).sum(-1)
            variants = variants * (1 - is_own)
        variance = features.gaps.flatten(-2) @ self.imputation_ + _NOVELTY * variants.square().sum(-1)
        return errors.unflatten(-1, (2, -1)), variance.unflatten(-1, (2, -1))


def _regressions(products: Tensor, spread: Tensor, wanders: Tensor) -> Tensor:
    """The weights [folds + 1, D, 2 m] that give the errors: without each fold, and then with all folds."""
    sensors = len(wanders)
    is_used = torch.ones_like(spread)
    is_used[:sensors, LEVEL][wanders] = 0
    used = is_used.flatten()
    fitting = torch.cat([products.sum(0) - products, products.sum(0, keepdim=True)]) * used * used[:, None]
    best = products.new_zeros(())
    least = products.new_full((2 * sensors,), torch.inf)
    for penalty in _PENALTIES:
        precision = torch.linalg.inv(fitting + penalty * torch.eye(len(used)).to(products))
        # [folds + 1, m, D, BLOCKS] each sensor's columns of P, and [folds + 1, m, BLOCKS, BLOCKS] its P_oo.
        by_sensor = precision[:, :, : sensors * BLOCKS].unflatten(2, (sensors, BLOCKS)).transpose(1, 2)
        own = (
            by_sensor[:, :, : sensors * BLOCKS]
            .unflatten(2, (sensors, BLOCKS))
            .diagonal(0, 1, 2)
            .movedim(-1, 1)
        )
        temporal = by_sensor[..., STEP] / own[..., STEP, STEP, None] * spread[:sensors, STEP, None]
        reading = spread[:sensors] * spread.new_tensor([block in (LEVEL, STEP) for block in range(BLOCKS)])
        cross = (by_sensor @ torch.linalg.solve(own, reading[..., None].expand(len(own), -1, -1, -1)))[..., 0]
        weights = torch.cat([temporal, torch.where(wanders[:, None], temporal, cross)], 1).mT
        error = ((products @ weights[:-1]) * weights[:-1]).sum((0, 1))
        best = torch.where(error < least, weights, best)
        least = error.minimum(least)
    return best


def _fixed_layer(weights: Tensor) -> nn.Linear:
    layer = nn.Linear(weights.shape[0], weights.shape[1], bias=False, dtype=weights.dtype).requires_grad_(
        False
    )
    layer.weight.copy_(weights.T)
    return layer
