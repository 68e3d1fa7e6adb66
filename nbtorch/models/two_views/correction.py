"""A small network for what the linear cross view leaves of one sensor, kept only if it wins on held-out rows.

Networks are slow to train, so a quadratic regression first looks for the sensors that are worth one.
The five folds of the record have fixed roles: three to fit, one to stop by, and the last to judge.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nbtorch.models.approximators.mlp import MLP
from nbtorch.models.two_views.equations import Regressions
from nbtorch.models.two_views.folds import FOLDS, FoldedRuns
from nbtorch.models.two_views.scoring import Views
from nbtorch.parts import Module
from nbtorch.training.training import Training

_STOPPING_FOLD = 2
_JUDGING_FOLD = 4
# Enough for a network of some 250 weights, and quick to fit.
_FEWEST_ROWS = 1000
_SAMPLED_ROWS = 4000
_EXACT = 0.5  # With less variance than this, the least deviation is all that is left of an error.
_MOST_COLUMNS = 12
_MOST_NETWORKS = 8
_UNITS = 10
# The share of the held-out variance that may be left.
_WORTH_TRYING = 0.6
_WORTH_KEEPING = 0.5


class Correction(Module):
    """`(error - network(features)) / deviation` for one sensor.

    Attributes:
        sensor_: Its position.
        features_: The positions of the network's inputs, none of them the sensor's own.
        deviation_: What is left of the held-out error, as a share of its deviation.
        optimism_: The same share on held-out rows, over that on the rows that the network was fitted to.
    """

    sensor_: int
    features_: Tensor
    network_: MLP
    deviation_: float
    optimism_: float

    def forward(self, features: Tensor, error: Tensor) -> Tensor:
        return (error - self.network_(features[:, self.features_])[:, 0]) / self.deviation_

    def held_out(self, features: Tensor, error: Tensor, fold: int) -> Tensor:
        """The result for training rows, enlarged to what it would be had the network not seen them."""
        return self(features, error) * (1.0 if fold in (_STOPPING_FOLD, _JUDGING_FOLD) else self.optimism_)


class _Sample(NamedTuple):
    """Some rows of the record.

    Attributes:
        features: [N, D]
        errors: [N, m] their errors in the cross view; zero for a sensor to leave alone.
        fold: [N] their folds.
    """

    features: Tensor
    errors: Tensor
    fold: Tensor

    @property
    def is_for_fitting(self) -> Tensor:
        """The rows that neither stop a network nor judge it. Shape: [N]."""
        return (self.fold != _STOPPING_FOLD) & (self.fold != _JUDGING_FOLD)


def fit_corrections(record: FoldedRuns, fitted: Regressions, training: Training) -> list[Correction]:
    """The networks that earn their place, from a sample of the record and what `fitted` leaves of it."""
    sample = _sample(record, fitted)
    if len(sample.features) < _FEWEST_ROWS:
        return []
    candidates = _candidates(sample, fitted)[:_MOST_NETWORKS]
    tried = (_correction(sample, sensor, features, training) for sensor, features in candidates)
    return [correction for correction in tried if correction is not None]


def apply_corrections(
    corrections: Iterable[Correction], regressions: Regressions, views: Views, fold: int | None
) -> tuple[Tensor, Tensor]:
    """The `residual` and `expected` of some views, corrected; for training rows, give their `fold`."""
    residual = views.residual.clone()
    expected = views.expected.clone()
    for correction in corrections:
        j = correction.sensor_
        deviation = regressions.deviation[correction.sensor_]
        error = views.errors[:, j] / deviation
        left = (
            correction(views.features, error)
            if fold is None
            else correction.held_out(views.features, error, fold)
        )
        allowance = (views.spread[:, j] / deviation).square() - 1
        residual[:, -1, j] = left / (1 + allowance / correction.deviation_**2).sqrt()
        expected[:, j] += (
            (error - left * correction.deviation_).nan_to_num() * deviation * regressions.unit[j]
        )
    return residual, expected


def _sample(record: FoldedRuns, fitted: Regressions) -> _Sample:
    sensors = len(fitted.aside_level)
    stride = math.ceil(int(record.usable.sum()) / _SAMPLED_ROWS)
    chosen = record.usable & (record.usable.cumsum(0) % stride == 0)
    all_features = []
    all_errors = []
    for rows, _, views in record.score([fitted] * FOLDS, details=True):
        all_features.append(views.features[chosen[rows]])
        all_errors.append(views.errors[chosen[rows]])
    errors = (torch.cat(all_errors) / fitted.deviation)[:, :sensors].nan_to_num()
    is_exact = errors.square().mean(0) < _EXACT
    return _Sample(torch.cat(all_features), errors.masked_fill(is_exact, 0.0), record.fold[chosen])


def _candidates(sample: _Sample, fitted: Regressions) -> list[tuple[int, Tensor]]:
    """The sensors whose errors a quadratic regression reduces enough, the best first, with their features."""
    sensors = len(fitted.aside_level)
    width = len(fitted.offset)
    # [n, m] how much each sensor's prediction leans on each column; negative if it must not.
    leaning = sample.errors.new_zeros(sensors, width)
    leaning = leaning.scatter_add(1, fitted.picks[:sensors] % width, fitted.weights[:sensors].abs())
    leaning = leaning.T.fill_diagonal_(-1)
    present = (sample.features[:, :width] / 3).tanh()  # So that a few far rows do not decide the fit.
    smoothed = sample.features.shape[1] - 2 * width  # Where the middle one of the smoothed pasts begins.

    found = []
    for sensor, columns in enumerate(_likely_columns(present, sample.errors, leaning)):
        if not len(columns):
            continue
        left = _quadratic_share(present[:, columns], sample.errors[:, sensor], sample.is_for_fitting)
        if left < _WORTH_TRYING:
            found.append((left, sensor, torch.cat([columns, columns + smoothed])))
    found.sort(key=lambda candidate: candidate[0])
    return [(sensor, features) for _, sensor, features in found]


def _correction(sample: _Sample, sensor: int, features: Tensor, training: Training) -> Correction | None:
    """Train a network for one sensor. None if it does not win on the last fold."""
    inputs = sample.features[:, features]
    target = sample.errors[:, sensor, None]
    fitting = sample.is_for_fitting
    stopping = sample.fold == _STOPPING_FOLD
    network = MLP(_UNITS)
    network.recipe = replace(network.recipe, optimizer="lm", batch_size=None, max_epochs=20, patience=4)
    network.fit(
        (inputs[fitting], target[fitting]),
        (inputs[stopping], target[stopping]),
        training.named(f"correction-of-sensor-{sensor}"),
    )
    with torch.no_grad():
        remaining = target - network(inputs)

    def share_left(rows: Tensor) -> float:
        return float(remaining[rows].norm() / target[rows].norm())

    if not share_left(sample.fold == _JUDGING_FOLD) ** 2 < _WORTH_KEEPING:
        return None
    correction = Correction()
    correction.sensor_ = sensor
    correction.features_ = features
    correction.network_ = network
    correction.deviation_ = max(share_left(~fitting), 1e-3)
    correction.optimism_ = max(share_left(~fitting) / max(share_left(fitting), 1e-9), 1.0)
    return correction


def _likely_columns(present: Tensor, errors: Tensor, leaning: Tensor) -> list[Tensor]:
    """Choose for each sensor the columns that it leans on most, or whose squares its errors follow."""
    squares = torch.nn.functional.normalize(present.square() - present.square().mean(0), dim=0)
    bending = (squares.T @ torch.nn.functional.normalize(errors, dim=0)).abs()
    merit = torch.where(leaning < 0, -1.0, leaning / leaning.amax(0).clamp(min=1e-9) + 3 * bending)
    best = merit.topk(min(_MOST_COLUMNS, len(merit)), dim=0)
    return [columns[values >= 0] for values, columns in zip(best.values.T, best.indices.T, strict=True)]


def _quadratic_share(columns: Tensor, error: Tensor, fitting: Tensor) -> float:
    first, second = torch.triu_indices(columns.shape[1], columns.shape[1])
    terms = torch.cat([torch.ones_like(error)[:, None], columns, columns[:, first] * columns[:, second]], 1)
    terms = torch.cat([terms, columns**3], 1)
    known = terms[fitting]
    ridge = 1e-6 * len(known) * torch.eye(terms.shape[1]).to(terms)
    slopes = torch.linalg.solve(known.T @ known + ridge, known.T @ error[fitting])
    return float((error - terms @ slopes)[~fitting].square().sum() / error[~fitting].square().sum())
