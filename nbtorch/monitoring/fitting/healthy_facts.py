"""What each sensor was like when healthy: the yardstick for sentences, ranks and the training report.

Nothing here takes part in scoring.
"""

from typing import Any

import numpy as np
import pandas as pd
import torch

from nbtorch.data.columns import LARGEST_VALUE, numeric_values
from nbtorch.data.healthy import Healthy
from nbtorch.detection.observer import Observer, rows_at_once
from nbtorch.numerics.roughness import roughness
from nbtorch.numerics.streaks import streaks
from nbtorch.signals.features import COSINE

_MOST_ROWS = 20_000  # Enough for any quantile or correlation that is taken here.
_MOST_CORRELATED = 300  # The precision matrix of more columns would outweigh the model.
_RIDGE = 1e-6  # In variances; it keeps duplicated sensors invertible.
_RESTING_SHARE = 0.02  # A value held for so much of the record is a state, such as "off".
_STEPPED_SHARE = 0.05  # A signal that is flat so often at other values too, or has none, may rest anywhere.
_RARE_SHARE = 0.005  # So much of a healthy record may be outliers, dropouts or frozen readings.
_PARTS = 4
_LEAST_OWN = 0.1  # A mean of the roughness terms under this share of their size is chance.

Errors = tuple[np.ndarray, np.ndarray, bool]
"""Readings [T, m], their errors [T, m], and whether the model never saw these rows."""


def model_errors(observer: Observer, fitting: Healthy, calibrating: Healthy, explained: list[Any]) -> Errors:
    """The most honest errors that a fit leaves: out of fold, on the calibration rows, or else in sample."""
    is_split = calibrating is not fitting
    if is_split or not explained:
        explained = []
        for run in calibrating.between(max(len(calibrating) - _MOST_ROWS, 0), len(calibrating)).runs:
            state = observer.model_.initial_state()
            for rows in run.split(rows_at_once(run.shape[1])):
                with torch.no_grad():
                    explanation, state = observer.model_.explain(rows, state)
                explained.append(explanation)
        is_held_out = is_split
    else:
        is_held_out = observer.model.cross_validates
    observed = torch.cat([each.observed.detach() for each in explained]).numpy()
    expected = torch.cat([each.expected.detach() for each in explained]).numpy()
    error = observed - expected
    for at, name in enumerate(observer.sensors_):
        if name + COSINE in observer.sensors_:  # An angle that goes all round, as a point on a circle.
            both = [observer.sensors_.index(name + COSINE), at]
            read = observed[:, both] @ [1, 1j]
            due = expected[:, both] @ [1, 1j]
            observed[:, at], error[:, at] = np.abs(read) * np.angle([read, read * due.conj()])
    return observed, error, is_held_out


def measure_baseline(frame: pd.DataFrame, healthy: Healthy, errors: Errors) -> dict[str, Any]:
    """Plain facts by column, and the precision matrix of the standardised columns.

    Args:
        frame: The training table, stops included.
        healthy: The same rows, missing wherever the plant was stopped.
        errors: From `model_errors`.
    """
    names = healthy.sensors + healthy.inputs
    rows = healthy.rows().numpy()
    is_blank = np.isnan(rows).all(1)
    stopped = numeric_values(frame.iloc[np.flatnonzero(is_blank)], names)
    stopped = stopped[np.isfinite(stopped).any(1)]
    stopped[np.abs(stopped) > LARGEST_VALUE] = np.nan
    running = rows[~is_blank]
    columns = {name: _readings(running[:, n], stopped[:, n]) for n, name in enumerate(names)}
    observed, error, is_held_out = errors
    for n, name in enumerate(healthy.sensors):
        columns[name] |= _errors(observed[:, n], error[:, n])
    precision = _precision(running, list(columns.values())) if len(names) <= _MOST_CORRELATED else None
    return {"columns": columns, "precision": precision, "is_held_out": is_held_out}


def _thinned(rows: np.ndarray) -> np.ndarray:
    if len(rows) <= _MOST_ROWS:
        return rows
    return rows[np.sort(np.random.default_rng(0).choice(len(rows), _MOST_ROWS, replace=False))]


def _readings(running: np.ndarray, stopped: np.ndarray) -> dict[str, Any]:
    values = running[np.isfinite(running)]
    blank_in_stops = np.isnan(stopped)
    stopped = stopped[~blank_in_stops]
    if not len(values):
        return {}
    sample = _thinned(values)
    low, high = np.quantile(sample, [_RARE_SHARE, 1 - _RARE_SHARE])
    levels, counts = np.unique(sample, return_counts=True)
    repeats = values[1:] == values[:-1]
    held = values[1:][repeats]
    resting = [
        level
        for level in levels[counts >= _RESTING_SHARE * len(sample)].tolist()
        if (held == level).sum() >= _RESTING_SHARE * len(values)
    ]
    is_resting = np.isin(values[1:], resting)
    is_stepped = (repeats & ~is_resting).sum() >= _STEPPED_SHARE * (
        ~is_resting
    ).sum() or is_resting.mean() > 1 - _STEPPED_SHARE
    everything = np.concatenate([values, stopped])
    return {
        "mean": float(sample.mean()),
        "deviation": float(sample.std()),
        "low": float(low),
        "high": float(high),
        "lowest": float(everything.min()),
        "highest": float(everything.max()),
        "is_switch": bool(len(levels) == 2 and set(levels) == {0, 1}),
        "resting": resting,
        "flat_rows": 1 + _usual_streak(repeats if is_stepped else repeats & ~is_resting),
        "is_lone": bool(np.median(np.diff(np.flatnonzero(np.isfinite(running)), prepend=-1)) > 1),
        "blank_rows": _usual_streak(np.isnan(running)),
        "stopped_flat_rows": 1 + _usual_streak(stopped[1:] == stopped[:-1]),
        "stopped_blank_rows": _usual_streak(blank_in_stops),
        # None if the record holds no stop to tell by.
        "moves_when_stopped": bool((stopped[1:] != stopped[:-1]).mean() > 0.5) if len(stopped) > 10 else None,
    }


def _usual_streak(flags: np.ndarray) -> int:
    """The longest streak, but for the longest few that hold a rare share of the rows between them."""
    first, stop = streaks(flags)
    lengths = np.sort(stop - first)[::-1]
    usual = lengths[lengths.cumsum() > _RARE_SHARE * len(flags)]
    return int(usual[0]) if len(usual) else 0


def _errors(observed: np.ndarray, error: np.ndarray) -> dict[str, float]:
    is_known = np.isfinite(error)
    observed = observed[is_known]
    error = error[is_known].clip(-LARGEST_VALUE, LARGEST_VALUE)
    if len(error) < 5 * _PARTS:
        return {}
    size = float(np.sqrt(np.mean(error**2)))
    centred = error - error.mean()
    facts = {"error": size, "noise": _jitter(observed, error), "roughness": _jitter(observed, observed)}
    if centred.std() > 0 and observed.std() > 0:
        parts = np.array_split(error, _PARTS)
        spreads = [part.std() for part in parts]
        facts |= {
            "explained": float(1 - size**2 / observed.var()),
            "autocorrelation": float(centred[1:] @ centred[:-1] / (centred @ centred)),
            "tail_share": float(np.mean(np.abs(error) > 3 * size)),
            "spread_ratio": float(max(spreads) / max(min(spreads), 1e-3 * size)),
            "level_shift": float(max(abs(part.mean()) for part in parts) / size),
        }
    return facts


def _jitter(observed: np.ndarray, error: np.ndarray) -> float:
    terms = _thinned(roughness(observed, error))
    reach = np.quantile(np.abs(terms), 1 - _RARE_SHARE)  # A few spikes would hide all the other rows.
    terms = terms.clip(-reach, reach)
    return float(np.sqrt(max(terms.mean(), _LEAST_OWN * np.abs(terms).mean())))


def _precision(rows: np.ndarray, facts: list[dict[str, Any]]) -> torch.Tensor:
    mean = np.array([each.get("mean", 0.0) for each in facts])
    deviation = np.array([each.get("deviation", 0.0) for each in facts])
    scaled = (_thinned(rows) - mean) / np.where(deviation > 0, deviation, np.inf)
    present = np.isfinite(scaled).astype(float)
    scaled = np.nan_to_num(scaled, posinf=0, neginf=0)
    correlation = scaled.T @ scaled / np.maximum(present.T @ present, 1)
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)
    # Pairs measured on different rows can disagree, and no direction is known better than they agree.
    floor = _RIDGE + 2 * max(-values[0], 0)
    return torch.from_numpy((vectors / (values + floor)) @ vectors.T)
