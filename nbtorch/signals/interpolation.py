"""Find readings that a historian has compressed and then interpolated, and give them back their noise.

Such a record is straight lines or flat steps between the few readings that were kept. A model would take that
smoothness for the plant's, and raise alarms on every raw reading.
"""

import numpy as np

from nbtorch.numerics.streaks import streaks

_ROWS_EXAMINED = 20_000
_FEWEST_BENDS = 20  # Fewer straight pieces may be the ramps of a setpoint.
_STRAIGHT_SHARE = 0.45  # With every second reading interpolated, half the moving rows are straight.
_LONGEST_PIECE = 200
_MOST_MOVING = 0.6  # A measurement that changes in no more of its rows may be held.
_MOST_AT_ONE_VALUE = 0.2  # One that is at a single value more often is off at times, and not held.
_LEVELS_IN_A_STEP = 3  # A coarse sensor repeats too, but then steps to its next level.
_FLATS_KEPT = 3  # The longest stretches without a change get no noise.
# A line between two readings has averaged their noise, and a chord shares readings with the row it spans.
_NOISE_MARGIN = 1.5


def interpolated_columns(values: np.ndarray) -> dict[int, int]:
    """The columns of `values` [T, n] that were interpolated, each with the usual length of its pieces."""
    values = values[:_ROWS_EXAMINED]
    if length := _step_length(values):
        return dict.fromkeys(range(values.shape[1]), length)
    lengths = {at: length for at, column in enumerate(values.T) if (length := piece_length(column))}
    if not lengths:
        return {}
    # Rounding hides the corners of a quiet sensor. Beside proven ones, it is enough that it is as smooth.
    usual = int(np.median(list(lengths.values())))
    return {
        at: lengths.get(at, usual)
        for at, column in enumerate(values.T)
        if at in lengths or _is_smooth(column)
    }


def stepped_columns(values: np.ndarray) -> list[int]:
    """The columns of `values` [T, n] that hold each reading until it has moved far.

    A historian that keeps only larger changes gives such steps, to each tag at its own times.
    """
    found = []
    for at, column in enumerate(values[:_ROWS_EXAMINED].T):
        readings = column[np.isfinite(column)]
        steps = np.abs(np.diff(readings))
        moves = steps[steps > 0]
        levels, counts = np.unique(readings, return_counts=True)
        if len(levels) < _FEWEST_BENDS or counts.max() > _MOST_AT_ONE_VALUE * len(readings):
            continue
        is_held = len(moves) <= _MOST_MOVING * len(steps)
        if is_held and np.median(moves) > _LEVELS_IN_A_STEP * np.median(np.diff(levels)):
            found.append(at)
    return found


def _step_length(values: np.ndarray) -> int:
    """For how many rows the whole table repeats each row, if it does so by the clock; otherwise 0.

    One column that repeats is a slow analyser, and will do so in new data too.
    """
    changes = np.abs(np.diff(values, axis=0)) > 0
    lengths = np.diff(np.flatnonzero(changes.any(1)))
    if len(lengths) < _FEWEST_BENDS or np.count_nonzero(changes.sum(0) > len(lengths) / 2) < 2:
        return 0
    length = int(np.median(lengths))
    return length if 1 < length <= _LONGEST_PIECE and np.mean(lengths == length) > 0.8 else 0


def _is_smooth(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    if (
        len(np.unique(values)) <= 2 or np.count_nonzero(np.diff(values)) < _FEWEST_BENDS
    ):  # A state or setpoint.
        return False
    return bool(np.mean(np.abs(np.diff(values, 2)) <= 2.01 * _resolution(values)) > 1 - _STRAIGHT_SHARE / 2)


def piece_length(values: np.ndarray) -> int:
    """The usual number of rows from one kept reading to the next; 0 if the column is not interpolated."""
    steps = np.diff(values)
    bends = np.abs(np.diff(values, 2))
    if not (is_known := np.isfinite(bends)).any():
        return 0
    rounding = _resolution(values[np.isfinite(values)])
    is_moving = is_known & (np.abs(steps[1:]) > 4 * rounding)
    is_straight = bends <= 2.01 * rounding
    is_bend = bends > 6 * rounding
    if (
        is_bend.sum() < _FEWEST_BENDS
        or not is_moving.any()
        or is_straight[is_moving].mean() < _STRAIGHT_SHARE
    ):
        return 0
    # A programme repeats a few slopes, and a smooth curve has no corners.
    slopes = np.unique(np.round(steps[1:][is_straight & is_moving] / (4 * rounding)))
    corners = is_bend[1:-1] & (is_straight[:-2] | is_straight[2:])
    if len(slopes) < _FEWEST_BENDS / 2 or corners.sum() < is_bend.sum() / 2:
        return 0
    length = round(is_known.sum() / (is_known & ~is_straight).sum())
    return max(length, 2) if length <= _LONGEST_PIECE else 0


def _resolution(values: np.ndarray) -> float:
    """The last digit that is written, or that single precision keeps."""
    finest = max(float(np.abs(values).max()), 1e-30) * 2.0**-23
    sample = values[:: len(values) // 200 + 1]
    for decimals in range(8):
        if np.abs(sample - sample.round(decimals)).max() <= finest / 4:
            return max(10.0**-decimals, finest)
    return finest


def with_noise(values: np.ndarray, lengths: dict[int, int]) -> np.ndarray:
    """`values` [T, n] with noise in the columns that `lengths` gives a piece length.

    The noise is drawn from the distances between each row and the chord across its neighbouring pieces. Those
    bound what was lost, and whole rows of them keep the correlation between the sensors.
    """
    columns = list(lengths)
    reach = int(np.median(list(lengths.values())))
    own = values[:, columns]
    distances = np.nan_to_num(own[reach:-reach] - (own[: -2 * reach] + own[2 * reach :]) / 2)
    largest = np.quantile(np.abs(distances), 0.99, axis=0)  # A chord across a gap or a stop is no noise.
    distances = distances[(np.abs(distances) <= largest).mean(1) >= 0.9]
    random = np.random.default_rng(0)
    noise = distances[random.integers(len(distances), size=len(own))] * random.choice([-1, 1], (len(own), 1))
    for at, column in enumerate(own.T):  # New data may be interpolated too, and are then not stuck.
        starts, stops = streaks(np.diff(column) == 0)
        for longest in np.argsort(starts - stops, kind="stable")[:_FLATS_KEPT]:
            noise[starts[longest] : stops[longest] + 1, at] = 0
    values = values.copy()
    values[:, columns] += _NOISE_MARGIN * noise
    return values
