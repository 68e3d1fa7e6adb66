"""From a healthy record to the regressions of the two views: one set without each fold, and one on all."""

import numpy as np
import torch
from torch import Tensor

from nbtorch.data.scaling import Scaler
from nbtorch.models.two_views.equations import RATES, Regressions
from nbtorch.models.two_views.folds import FOLDS, FoldedRuns
from nbtorch.models.two_views.selection import Group, Selected, groups_of, most_features, select
from nbtorch.numerics.quantiles import column_quantiles

_RANGE_TAIL = 0.002  # The training range leaves out this share at each end, as spikes teach nothing.
_LEAST_DEVIATION = 0.04  # A share of the sensor's deviation. No relation is more exact on a later day.
_CONSTANT_UNIT = 0.01  # A sensor that never moved has no scale but its value: this share of it.
_LONG_RUN_ROWS = 50  # About what the slow charts average over.
_SHORT_RUN = 200  # With runs this short, starts are so common that the fit has learned them.
_COLD_WEIGHT = 10.0  # The error of a past not yet seen lasts, and so outweighs its variance in a chart.
_SAMPLED_ROWS = 5000  # Enough for a scale or a range.

# A sensor that the others explain well is leaned on heavily, and is set aside at the first level. Any other
# wanders that far in health, and is set aside only when it is wild.
_ASIDE_LEVEL = 4.0
_WILD_LEVEL = 40.0
_WELL_EXPLAINED = 0.5

_NOT_BY_COLUMN = ("cold_variance", "aside_level")


def fit_regressions(record: FoldedRuns, sensors: int, lags: int, extrapolation: bool) -> list[Regressions]:
    """The regressions without each fold, and lastly those on all rows."""
    blank = _without_regressions(record, sensors, lags)
    groups = groups_of((record.rows - blank.offset).div_(blank.unit))
    size = most_features(int(record.usable.sum()))
    picks, weights, intercept = (
        torch.stack([part] * (FOLDS + 1)) for part in _zeros(len(blank.counts), size)
    )
    fits = Selected(picks, weights, intercept, blank.counts.clone())
    cold_variance = torch.zeros_like(blank.cold_variance)
    for group in groups:
        products = _products(record, blank, group.pool)
        _select_for(group, products, sensors, fits)
        cold_variance[:, group.pool] = _COLD_WEIGHT * _distance_from_present(products.sum(0), len(group.pool))
    if len(record.rows) < _SHORT_RUN * len(record.lengths):
        cold_variance.zero_()

    by_fold = [
        blank._replace(picks=picks, weights=weights, intercept=intercept, counts=fits.counts)
        for picks, weights, intercept in zip(fits.picks, fits.weights, fits.intercept, strict=True)
    ]
    learned = _from_errors(record, by_fold, sensors) | {"cold_variance": cold_variance}
    if not extrapolation:
        learned |= {
            "low": torch.full_like(blank.low, -torch.inf),
            "high": torch.full_like(blank.low, torch.inf),
        }
    return [regressions._replace(**learned) for regressions in by_fold]


def _zeros(regressions: int, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """Picks, weights and intercepts that predict nothing."""
    weights = torch.zeros(regressions, size, dtype=torch.float64)
    return weights.long(), weights, weights[:, 0].clone()


def _without_regressions(record: FoldedRuns, sensors: int, lags: int) -> Regressions:
    """What the columns alone say. It predicts their means, and so gives features with gaps held."""
    scaler = Scaler().fit(record.rows[record.usable])
    rows = scaler(record.rows)
    is_constant = (rows[record.usable].nan_to_num() == 0).all(0)
    unit = torch.where(is_constant, _CONSTANT_UNIT * scaler.offset_.abs().clamp(min=1), scaler.scale_)
    sample = rows[record.usable.nonzero()[:: len(rows) // _SAMPLED_ROWS + 1, 0]]
    low, high = column_quantiles(sample, _RANGE_TAIL, 1 - _RANGE_TAIL)
    persistence, step, variance = _dynamics(rows)
    width = rows.shape[1]
    picks, weights, intercept = _zeros(width + sensors, 1)
    return Regressions(
        offset=scaler.offset_,
        unit=unit,
        picks=picks,
        weights=weights,
        counts=picks[:, 0].clone(),
        intercept=intercept,
        deviation=torch.ones_like(intercept),
        low=low,
        high=high,
        persistence=persistence,
        error_step=step,
        error_variance=variance,
        column_step=step,
        column_variance=variance,
        cold_variance=rows.new_zeros(1 + lags + len(RATES), width),
        aside_level=rows.new_full((sensors,), torch.inf),
    )


def _products(record: FoldedRuns, blank: Regressions, pool: Tensor) -> Tensor:
    """The sums of products of `[features, 1]` of some columns, over each fold. Shape: [F, D + 1, D + 1]."""
    by_column = {name: part[pool] for name, part in blank._asdict().items() if name not in _NOT_BY_COLUMN}
    own = Regressions(
        **by_column, cold_variance=blank.cold_variance[:, pool], aside_level=blank.aside_level[:0]
    )
    size = own.cold_variance.numel() + 1
    products = np.zeros((FOLDS, size, size))
    for rows, fold, views in record.score([own] * FOLDS, details=True, columns=pool):
        values = torch.nn.functional.pad(views.features[record.usable[rows]], (0, 1), value=1.0).numpy()
        products[fold] += values.T @ values  # NumPy knows that the product is symmetric; torch does not.
    return torch.from_numpy(products)


def _select_for(group: Group, products: Tensor, sensors: int, fits: Selected) -> None:
    """Choose the regressions of a group's members, and enter them in `fits`."""
    width = len(fits.counts) - sensors
    pooled = len(group.pool)
    features = torch.arange(products.shape[1] - 1)
    members = torch.arange(len(group.members))
    judged = members[group.members < sensors]
    # The cross view reads nothing of the column itself, and the temporal view all but its present.
    allowed = torch.cat([features % pooled != members[:, None], features != judged[:, None]])
    chosen = select(products, torch.cat([members, judged]), allowed, fits.picks.shape[2])
    places = torch.cat([group.members, width + group.members[judged]])
    fits.picks[:, places] = chosen.picks // pooled * width + group.pool[chosen.picks % pooled]
    fits.weights[:, places] = chosen.weights
    fits.intercept[:, places] = chosen.intercept
    fits.counts[places] = chosen.counts


def _distance_from_present(products: Tensor, width: int) -> Tensor:
    """The mean square difference between each feature and its column's present. Shape: [B, n]."""
    features = torch.arange(len(products) - 1).view(-1, width)
    squares = products.diagonal()[features]
    return (squares + squares[0] - 2 * products[features, features[0]]).clamp(min=0) / products[-1, -1]


def _from_errors(record: FoldedRuns, by_fold: list[Regressions], sensors: int) -> dict[str, Tensor]:
    """The fields of `Regressions` that the held-out errors give."""
    errors = record.rows.new_empty(len(record.rows), len(by_fold[0].counts))
    for rows, _, views in record.score(by_fold, details=True):
        errors[rows] = views.errors.masked_fill(~record.usable[rows, None], torch.nan)
    sample = errors[record.usable.nonzero()[:: len(errors) // _SAMPLED_ROWS + 1, 0]]
    # A quantile, as a few wild errors would swell a standard deviation. 1.645 is that of a normal variable.
    typical = column_quantiles(sample.abs(), 0.9)[0] / 1.645
    persistence, step, variance = _dynamics(errors[:, :-sensors])
    return {
        "deviation": (typical.square() + _LEAST_DEVIATION**2).sqrt(),
        "persistence": persistence,
        "error_step": step,
        "error_variance": variance,
        "aside_level": torch.where(typical[:sensors] < _WELL_EXPLAINED, _ASIDE_LEVEL, _WILD_LEVEL).to(errors),
    }


def _dynamics(series: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The lag-one correlation, step variance and long-run variance of centred columns [N, c]."""
    square = series.square().nanmean(0).nan_to_num()
    step = series.diff(dim=0).square_().nanmean(0).nan_to_num().minimum(2 * square)
    span = min(_LONG_RUN_ROWS, len(series))
    lasting = span * series.unfold(0, span, span).mean(-1).square().nanmean(0)
    return (
        (1 - step / (2 * square)).nan_to_num(),
        step,
        square + torch.where(lasting.isnan(), span * square, lasting),
    )
