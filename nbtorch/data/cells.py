"""Many cells (pixels or channels) at once: which are alike, and their windows pooled.

A series here is [T, m], one column a cell, with NaN where a value is missing and between runs.
"""

import torch
from torch import Tensor

SMALLEST_POOL = 8
_OUTLYING_DEVIATIONS = 6.0
_WINDOWS_IN_ALL = 300_000
_WINDOWS_A_GROUP = (2_000, 100_000)


def joined(runs: list[Tensor], gap: int) -> Tensor:
    """The runs end to end, each after `gap` missing rows, so that no window spans two."""
    missing = runs[0].new_full((gap, runs[0].shape[1]), torch.nan)
    return torch.cat([piece for run in runs for piece in (missing, run)])


def delayed(series: Tensor, width: int) -> Tensor:
    """Every window of `series` [T, m], oldest row first. Shape: [T - width + 1, width, m]."""
    return torch.stack([series[step : step + 1 - width or None] for step in range(width)], dim=1)


def similar_cells(series: Tensor) -> Tensor:
    """A group number for each cell, the largest group first. Shape: [m].

    Cells stay together while their autocorrelation, skewness and kurtosis differ no more than the two
    halves of one cell's record do. A few cells are too few to tell, and each stays alone.
    """
    features = _features(series)
    earlier, later = (_features(half) for half in _halves(series))
    squared_errors = ((earlier - later) / 2).square()
    pending = [torch.arange(series.shape[1])]
    groups = []
    while pending:
        cells = pending.pop()
        if len(cells) < SMALLEST_POOL:
            groups += list(cells.split(1))
            continue
        distances = (features[cells] - features[cells].mean(0)).square()
        spread = torch.maximum(distances.mean(0) / 2, distances.amax(0) / _OUTLYING_DEVIATIONS**2)
        by_chance = squared_errors[cells].mean(0) + 1e-12
        excess, widest = (spread / by_chance).max(0)
        if excess <= 1:
            groups.append(cells)
            continue
        is_high = _split(features[cells] / by_chance.sqrt(), int(widest))
        pending += [cells[is_high], cells[~is_high]]
    numbers = torch.empty(series.shape[1], dtype=torch.int64)
    for number, cells in enumerate(sorted(groups, key=lambda cells: (-len(cells), int(cells[0])))):
        numbers[cells] = number
    return numbers


def pooled_scale(series: Tensor, groups: Tensor) -> Tensor:
    """The size of each cell's steps, drawn towards its group's as far as chance explains the difference.

    Shape: [m].

    Steps are used because a slow series shows its variance only over a long record.
    """
    steps = series.diff(dim=0).square()
    whole, earlier, later = (part.nanmean(0).log() / 2 for part in (steps, *_halves(steps)))

    def group_mean(values: Tensor) -> Tensor:
        known = values.isfinite()
        totals = values.new_zeros(len(values))
        sums = totals.index_add(0, groups, values.where(known, 0))
        return (sums / totals.index_add(0, groups, known.to(values.dtype)))[groups]

    typical = group_mean(whole)
    by_chance = group_mean(((earlier - later) / 2).square()) / group_mean((whole - typical).square())
    return torch.lerp(whole, typical, by_chance.nan_to_num(0.0).clamp(max=1)).exp()


def pooled_windows(series: Tensor, groups: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """The windows of all cells of each group, thinned evenly where there are more than a fit needs.

    Returns:
        Windows [G, V, width], oldest value first and NaN beyond a group's own count; and for each [G, V],
        how far through the record it lies, from 0 to 1.
    """
    sizes = groups.bincount()[:, None]
    starts = len(series) - width + 1
    fewest, most = _WINDOWS_A_GROUP
    counts = (sizes * starts).clamp(max=min(max(_WINDOWS_IN_ALL // len(sizes), fewest), most))
    positions = torch.arange(int(counts.max()))
    cells = groups.argsort(stable=True)[sizes.cumsum(0) - sizes + positions % sizes]
    times = (positions * starts // counts).clamp(max=starts - 1)
    windows = series.unfold(0, width, 1)[times, cells]
    return windows.masked_fill_((positions >= counts)[..., None], torch.nan), positions / counts


def _split(points: Tensor, axis: int) -> Tensor:
    """Two-means, from a cut through the middle of one axis."""
    is_high = points[:, axis] > (points[:, axis].min() + points[:, axis].max()) / 2
    for _ in range(3):
        high = (points - points[is_high].mean(0)).norm(dim=1)
        low = (points - points[~is_high].mean(0)).norm(dim=1)
        is_high = high < low
    return is_high


def _halves(series: Tensor) -> tuple[Tensor, ...]:
    readings = series.isfinite().sum(1).cumsum(0)
    return series.tensor_split([int((readings <= readings[-1] // 2).sum())])


def _features(series: Tensor) -> Tensor:
    centred = series - series.nanmean(0)
    standard = centred / centred.square().nanmean(0).sqrt()
    # These logarithms spread out correlations near 1, where a small difference matters most.
    roughness = [(standard[lag:] - standard[:-lag]).square().nanmean(0).log() for lag in (1, 2, 6)]
    shape = [standard.pow(3).nanmean(0).asinh(), standard.pow(4).nanmean(0).log()]
    features = torch.stack([roughness[0], *(later - roughness[0] for later in roughness[1:]), *shape], dim=1)
    return features.nan_to_num(-30.0, neginf=-30.0)
