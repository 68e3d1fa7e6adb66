"""Bayesian fusion: one statistic for the plant from those of its blocks.

For block b with statistic S_b, whose healthy values exceed L_b with the prior probability P(F):

    P(x|N) = exp(-S_b / L_b)        P(x|F) = exp(-L_b / S_b)
    P(F|x) = P(x|F) P(F) / (P(x|N) (1 - P(F)) + P(x|F) P(F))
    BIC    = sum_b P(x_b|F) P(F|x_b) / sum_b P(x_b|F)

Both likelihoods can underflow, so they stay logarithms. BIC lies between 0 and 1 and cannot rank large
faults; the blocks' own statistics can.
"""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from nbtorch.detection.statistics.base import Reading, Statistic
from nbtorch.detection.statistics.q import Q
from nbtorch.detection.statistics.shares import share_out
from nbtorch.detection.statistics.t2 import T2
from nbtorch.errors import ConfigError, check_flag, check_share
from nbtorch.models.base import Explanation, SensorBlock
from nbtorch.parts import State

_SMALLEST = 1e-9


def fuse(ratios: Tensor, prior: float) -> Tensor:
    """Each block's term [T, B] of BIC, from its statistic over its limit. A NaN block has no say."""
    absent = ratios.isnan()
    ratios = ratios.masked_fill(absent, 1.0).clamp(min=_SMALLEST)
    log_fault = -1 / ratios
    log_normal = -ratios
    log_odds = log_fault - log_normal + math.log(prior / (1 - prior))
    terms = log_fault.masked_fill(absent, -math.inf).softmax(1) / (1 + (-log_odds).exp())
    return terms.masked_fill(absent.all(1, keepdim=True), math.nan)


class Fusion(Statistic):
    """Base of the fused statistics. Each block's own is a part, named `<block>_t2` or `<block>_q`."""

    statistics_: Any
    limits_: Tensor

    def __init__(self, prior: float) -> None:
        super().__init__()
        check_share("prior", prior)
        self.prior = prior

    def block_statistic(self) -> Statistic:
        """A new statistic for one block."""
        raise NotImplementedError

    def fit(self, healthy: list[Explanation]) -> None:
        if healthy[0].blocks is None:
            raise ConfigError(
                f"{self.name} joins the statistics of blocks, so it needs model=distributed_vae."
            )
        self.statistics_ = nn.ModuleList()
        limits = []
        for runs in zip(*map(_split, healthy), strict=True):
            statistic = self.block_statistic()
            statistic.fit(list(runs))
            values = torch.cat([statistic(run, {})[0].value for run in runs])
            limits.append(max(float(np.nanquantile(values.numpy(), 1 - self.prior)), _SMALLEST))
            self.statistics_.append(statistic)
        self.limits_ = torch.tensor(limits, dtype=torch.float64)

    def forward(self, explanation: Explanation, state: State) -> tuple[Reading, State]:
        blocks = explanation.blocks or {}
        readings = {
            f"{name}_{statistic.name}": statistic(within, {})[0]
            for name, within, statistic in zip(blocks, _split(explanation), self.statistics_, strict=True)
        }
        parts = {name: reading.value for name, reading in readings.items()}
        ratios = torch.stack(list(parts.values()), dim=1) / self.limits_
        value = fuse(ratios, self.prior).sum(1)

        def contributions() -> Tensor:
            # By the blocks' statistics: their terms of BIC are all alike once a fault is large.
            each = zip(readings.values(), self.limits_.unbind(), strict=True)
            shares = torch.cat([reading.contributions() / limit for reading, limit in each], dim=1)
            order = np.argsort([position for block in blocks.values() for position in block.sensors]).tolist()
            return share_out(value, shares.masked_fill(shares.isnan(), 0.0)[:, order])

        return Reading(value, contributions, parts), state


class FusedT2(Fusion):
    """BIC of the blocks' T2.

    Args:
        prior: The probability of a fault before a row is seen.
    """

    kind = "bic_t2"

    def __init__(self, prior: float = 0.01) -> None:
        super().__init__(prior)

    def block_statistic(self) -> Statistic:
        return T2()


class FusedQ(Fusion):
    """BIC of the blocks' Q.

    Args:
        prior: The probability of a fault before a row is seen.
        weighted: Whether each block's Q is covariance-weighted.
    """

    kind = "bic_q"

    def __init__(self, prior: float = 0.01, weighted: bool = True) -> None:
        super().__init__(prior)
        check_flag("weighted", weighted)
        self.weighted = weighted

    def block_statistic(self) -> Statistic:
        return Q(self.weighted)


def _split(whole: Explanation) -> list[Explanation]:
    """Each block's part of an explanation."""
    latent = whole.latent
    attribute = whole.attribute
    reconstruction = whole.reconstruction
    assert latent is not None and attribute is not None and reconstruction is not None
    of_all_rows = cache(lambda: reconstruction(slice(None)))

    def within(block: SensorBlock) -> Explanation:
        observed = whole.observed[:, block.sensors]
        around = (block.units.start, latent.shape[1] - block.units.stop)
        return Explanation(
            observed=observed,
            expected=whole.expected[:, block.sensors],
            residual=whole.residual[:, :, block.sensors],
            latent=latent[:, block.units].masked_fill(observed.isnan().all(1, keepdim=True), math.nan),
            attribute=lambda weight: attribute(pad(weight, around))[:, block.sensors],
            reconstruction=lambda chosen: of_all_rows()[chosen][:, block.sensors],
        )

    return [within(block) for block in (whole.blocks or {}).values()]
