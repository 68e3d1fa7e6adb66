"""Which sensors look like operating conditions, for a user who has named no inputs.

A condition drives the plant and is not driven by it. So its past helps to predict other sensors, while theirs
says little about it (Granger's test). Names and set points tell of the conditions that act too fast for that.
These are proposals only: an input is not judged, so a wrong guess could hide a fault.
"""

import numpy as np
import torch

from nbtorch.data.healthy import Healthy
from nbtorch.signals.features import COSINE
from nbtorch.signals.vocabulary import names_condition

_LAGS = 2
_MOST_ROWS = 10_000  # Enough for the shares below.
_MOST_SENSORS = 200  # With more, chance gives every sensor some lead.
_ROWS_FOR_A_WEIGHT = 10
_RIDGE = 1e-4
# In shares of a one-step error variance, summed over the other sensors.
_LEAST_LEAD = 0.1
_LEAD_OVER_LAG = 3.0
_SETTING_SHARE = 0.95  # A tag that repeats its reading this often only moves when someone decides so.
_FEWEST_SETTINGS = 3  # With two values it may be an alarm contact, which must stay judged.


def propose_inputs(healthy: Healthy) -> dict[str, str]:
    """Why each of some sensors looks like an operating condition: `name`, `leads` or `setting`."""
    rows = healthy.between(0, _MOST_ROWS).rows().numpy()
    leads = _leading(rows) if len(healthy.sensors) <= _MOST_SENSORS else np.zeros(rows.shape[1], bool)
    proposed = {}
    for name, column, is_leading in zip(healthy.sensors, rows.T, leads, strict=True):
        values = column[np.isfinite(column)]
        if name.endswith(COSINE) or len(np.unique(values)) < 2:
            continue
        if names_condition(name):
            proposed[name] = "name"
        elif is_leading:
            proposed[name] = "leads"
        elif _is_setting(values):
            proposed[name] = "setting"
    return proposed if len(proposed) < len(healthy.sensors) else {}  # Something must be left to judge.


def _is_setting(values: np.ndarray) -> bool:
    """Whether it holds each of several values for long, and jumps between them. A coarse sensor creeps."""
    steps = np.abs(np.diff(values))
    moves = steps[steps > 0]
    is_held = len(moves) <= (1 - _SETTING_SHARE) * len(steps)
    levels = np.unique(values)
    return is_held and len(levels) >= _FEWEST_SETTINGS and np.median(moves) > 1.5 * np.diff(levels).min()


def _leading(rows: np.ndarray) -> np.ndarray:
    """Whether each column's past tells far more of the others than theirs tells of it. Shape: [m]."""
    width = rows.shape[1]
    windows = torch.from_numpy(rows).unfold(0, min(_LAGS + 1, len(rows)), 1).numpy()
    windows = windows[np.isfinite(windows).all((1, 2))]
    if len(windows) < _ROWS_FOR_A_WEIGHT * _LAGS * width:
        return np.zeros(width, bool)
    deviation = windows.std(0)
    windows = (windows - windows.mean(0)) / np.where(deviation > 0, deviation, 1.0)
    past = windows[:, :, :-1].reshape(len(windows), -1)
    present = windows[:, :, -1]

    inverse = np.linalg.inv(past.T @ past / len(past) + _RIDGE * np.eye(past.shape[1]))
    weights = inverse @ past.T @ present / len(past)
    error = (present - past @ weights).var(0) + _RIDGE
    shares = np.zeros((width, width))  # Of each column's error, what the past of each other one removes.
    for column in range(width):
        own = slice(column * _LAGS, (column + 1) * _LAGS)
        removed = (weights[own] * np.linalg.solve(inverse[own, own], weights[own])).sum(0)
        shares[column] = removed / (error + removed)
    np.fill_diagonal(shares, 0.0)
    lead = shares.sum(1)
    return (lead > _LEAST_LEAD) & (lead > _LEAD_OVER_LAG * shares.sum(0))
