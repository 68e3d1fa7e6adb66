"""Whether a candidate can still be trusted at an origin, now that the process may have left its training.

A candidate loses its weight if its latest one-step errors are far above those of the last value. One that
returns to the mean of training also loses it at a level that training never saw.
"""

from typing import Self

import numpy as np
import pandas as pd

from nbtorch.parts import Part

RECENT = 16
"""The readings before an origin on which the candidates are judged."""

_WINDOWS = (1, 8, 64)  # Readings over which the level is taken: a jump shows at once, a small shift later.
_BEYOND_RANGE = (0.25, 0.75)  # Trust fades between these distances, in ranges of training.
_TIMES_WORSE = (1.3, 2.0)  # And between these ratios of errors. Chance stays below the first.
_CLEARLY_BETTER = 0.5  # With errors this far below the last value's, a new level has been foreseen.


class Trust(Part):
    """A factor from 0 to 1 for each candidate. The first candidate is the last value.

    Attributes:
        usual_: [K, m] the mean absolute one-step errors on held-out rows.
        ranges_: [windows, 2, m] the least and greatest level of training.
        follows_level_: [K]
    """

    usual_: np.ndarray
    ranges_: np.ndarray
    follows_level_: np.ndarray

    def fit(self, targets: np.ndarray, usual: np.ndarray, follows_level: np.ndarray) -> Self:
        """Learn the levels of `targets` [T, m]."""
        self.usual_ = usual
        self.follows_level_ = follows_level
        levels = [_levels(column[np.isfinite(column)]) for column in targets.T]
        self.ranges_ = np.stack([np.stack([own.min(1), own.max(1)], 1) for own in levels], -1)
        return self

    def __call__(
        self, target: int, readings: np.ndarray, errors: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        """The factor on each candidate's weight at each origin, for one target. Shape: [K, B].

        Args:
            target: Its position.
            readings: [N] all of them, in time order.
            errors: [K, N] the one-step errors there, at least at the `RECENT` ones before each origin.
            known: [B] how many readings lie before each origin.
        """
        if not len(readings):
            return np.ones((len(errors), len(known)))
        usual = self.usual_[:, target, None] + 1e-300
        last = (known - 1).clip(min=0)
        sizes, windows = recent_sizes(np.abs(errors), usual, known, RECENT)
        # A jump surprises all alike, and would hide which of them follow it.
        jumps = known + sizes[0, windows].argmax(1)
        recent = (sum(sizes[:, column] for column in windows.T) - sizes[:, jumps]) / (RECENT - 1)
        excess = recent / (np.maximum(recent[0], usual[0]) * np.maximum(usual / usual[0], 1))
        low, high = self.ranges_[..., target].T[..., None]
        levels = _levels(readings)[:, last]
        beyond = (np.maximum(low - levels, levels - high) / (high - low + 1e-300)).max(0) * (known > 0)
        is_exempt = self.follows_level_[:, None] | (recent < _CLEARLY_BETTER * recent[0])
        at_level = np.where(is_exempt, 1, np.interp(beyond, _BEYOND_RANGE, (1, 0)))
        return at_level * np.interp(excess, _TIMES_WORSE, (1, 0))


def recent_sizes(
    sizes: np.ndarray, usual: np.ndarray, known: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Errors [..., N], padded, and the places [B, count] there of the last `count` among the first `known`.

    Where there is no error, as at the start of a run, the `usual` one stands in.
    """
    padded = np.concatenate([np.full((*sizes.shape[:-1], count), np.nan), sizes], -1)
    return np.where(np.isnan(padded), usual, padded), known[:, None] + np.arange(count)


def _levels(readings: np.ndarray) -> np.ndarray:
    """The mean of the readings up to each. Shape: [windows, N]."""
    return np.stack([pd.Series(readings).rolling(window, min_periods=1).mean() for window in _WINDOWS])
