"""When a change began, from the rows that lead up to its first alarm.

Each function takes one sensor's rows up to that alarm, and returns how many of them, at their end, it had.
"""

import numpy as np

_LEAST_SHARE_OF_SHIFT = 0.4
_FEWEST_FOR_LEVEL = 60
_FEWEST_FOR_SPREAD = 10


def rows_shifted(deviations: np.ndarray, shift: float) -> int:
    """The likeliest start of a move in the mean, to an event in which that is `shift`."""
    backwards = np.nan_to_num(deviations[::-1]).clip(-1e100, 1e100)
    if len(backwards) >= _FEWEST_FOR_LEVEL:
        # A healthy sensor wanders off its expected value too, and the move is from there.
        level = float(np.median(backwards[-len(backwards) // 3 :]))
        if abs(shift - level) > abs(shift) / 2:
            backwards = backwards - level
            shift = shift - level
    rows = np.arange(1, len(backwards) + 1)
    means = np.abs(backwards.cumsum()) / rows
    # A slight bias that lasts for days is more certain than a large step, but it is not this event.
    is_like_event = means >= _LEAST_SHARE_OF_SHIFT * min(abs(shift), means[:3].max())
    shifted = int(np.argmax(means * np.sqrt(rows) * is_like_event)) + 1
    earlier = backwards[shifted:] if len(backwards) - shifted >= _FEWEST_FOR_SPREAD else backwards[:shifted]
    is_clear = abs(backwards[:shifted].mean()) >= 0.5 * earlier.std()  # Or else it may be slow noise.
    return shifted if is_clear else 1


def rows_noisy(roughness: np.ndarray, usual: float, noise: float) -> int:
    """The likeliest start of a rise in the noise from `usual` to `noise`, which are standard deviations."""
    between = np.sqrt(usual * noise)
    # A row counts for no more than one, so that an earlier spike is not taken for the start.
    votes = np.nan_to_num(np.sqrt(roughness[::-1].clip(0, 4 * between**2)) / between - 1, nan=-1)
    return int(votes.cumsum().argmax()) + 1
