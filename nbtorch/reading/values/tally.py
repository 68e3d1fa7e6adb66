"""Counts of what one column holds, and of how it moves."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from nbtorch.reading.values.numbers import Numbers
from nbtorch.reading.values.spelling import is_mode, is_status
from nbtorch.signals.modes import MOST_MODES
from nbtorch.signals.vocabulary import FLAGS, SWITCHES

_FEW_VALUES = 20
_STEPS_SAMPLED = 500  # In each stretch: enough to show a deadband, or more than a few values.
_STEPS_OF_A_DEADBAND = 50
_USUAL_SENTINELS = frozenset(
    sign * int(digit * length) / 10**decimals
    for digit in "89"
    for length in range(3, 11)
    for decimals in range(min(4, length - 2))
    for sign in (1, -1)
) | {
    -99,
    -99.9,
    -99.99,
    -88.8,
    -32768,
    -32767,
    32767,
    65535,
    -3276.8,
    3276.7,
    6553.5,
    -(2**31),
    2**31 - 1,
    2**32 - 1,
}


@dataclass
class Tally:
    """What one column held. Rises and falls are counted between neighbouring rows of a file.

    Attributes:
        entries: Cells that are not empty.
        resets: Falls to less than half, as a counter's are.
        wraps: Steps of over 270, as an angle in degrees makes past north; `leaps` are those of 90 to 270.
        values: The distinct numbers, until there are more than a few.
        word_changes: How often a text differs from the text before it.
    """

    entries: int = 0
    numbers: int = 0
    flags: int = 0
    words: int = 0  # Cells of text that no historian writes for a missing value.
    texts: Counter[str] = field(default_factory=Counter)
    blanked: Counter[str] = field(default_factory=Counter)
    whole: bool = True
    low: float = math.inf  # Suspects aside.
    high: float = -math.inf
    suspects: Counter[float] = field(default_factory=Counter)
    rises: int = 0
    falls: int = 0
    steps_of_one: int = 0
    steps: int = 0
    resets: int = 0
    wraps: int = 0
    leaps: int = 0
    values: set[float] = field(default_factory=set)
    word_changes: int = 0
    least_step: float = math.inf  # As a share of the mean step.

    def add(self, column: Numbers) -> None:
        """Count one more stretch of the column."""
        for text, count in column.texts.items():
            if text.lower() in FLAGS:
                self.flags += count
            elif not is_status(text):
                self.words += count
            self.texts[text if text in self.texts or len(self.texts) <= MOST_MODES else "other text"] += count
        self.blanked.update(column.blanked)
        if column.words is not None:
            self.word_changes += int((np.diff(column.words.codes[column.words.codes >= 0]) != 0).sum())
        if column.flags is not None and not column.texts:
            self.flags += int(np.isfinite(column.flags).sum())
        values = column.values[~np.isnan(column.values)]
        if not len(values):
            return
        self.numbers += len(values)
        self.whole = self.whole and bool((values == np.floor(values)).all())
        self._add_steps(values)
        while len(values):
            low = float(values.min())
            high = float(values.max())
            suspects = [end for end in {low, high} if end in _USUAL_SENTINELS]
            if not suspects or len(self.suspects) > 8:
                self.low = min(self.low, low)
                self.high = max(self.high, high)
                break
            self.suspects.update({end: int((values == end).sum()) for end in suspects})
            values = values[~np.isin(values, suspects)]

    def _add_steps(self, values: np.ndarray) -> None:
        before = values[:-1]
        after = values[1:]
        rises = int((after > before).sum())
        falls = int((after < before).sum())
        self.steps = self.steps + len(after)
        self.rises = self.rises + rises
        self.falls = self.falls + falls
        if self.whole:
            self.steps_of_one += int((after == before + 1).sum())
            if self.has_few_values:
                self.values.update(np.unique(values)[: _FEW_VALUES + 1].tolist())
        elif self.has_few_values:
            self.values.update(values[:_STEPS_SAMPLED].tolist())
        if 0 < falls < len(after) / 4:
            self.resets += int(((after < before) & (after < before / 2)).sum())
        if -180 <= values[0] <= 360 and 270 < np.ptp(values) <= 360:
            sizes = np.abs(after - before)
            self.wraps += int((sizes > 270).sum())
            self.leaps += int(((sizes > 90) & (sizes <= 270)).sum())
        if len(sizes := np.abs(np.diff(values[:_STEPS_SAMPLED]))):
            self.least_step = min(self.least_step, sizes.min() / (sizes.mean() or 1))

    def reverse(self) -> None:
        """Count as if the rows had come in the opposite order. Resets are then not known."""
        self.rises, self.falls, self.resets = self.falls, self.rises, 0

    @property
    def has_few_values(self) -> bool:
        """Whether the numbers look like states or classes."""
        return len(self.values) <= _FEW_VALUES

    @property
    def has_deadband(self) -> bool:
        """Whether small steps never occur, as when a value is logged only once it has changed enough."""
        moves_both_ways = min(self.rises, self.falls) > self.steps / 10
        return self.steps >= _STEPS_OF_A_DEADBAND and moves_both_ways and self.least_step > 0.15

    @property
    def modes(self) -> list[str]:
        """The texts that may name a mode."""
        return list(filter(is_mode, self.texts))

    @property
    def is_switch(self) -> bool:
        """Whether there are texts, and all of them say on or off."""
        return {mode.lower() in SWITCHES for mode in self.modes} == {True}

    @property
    def is_flag(self) -> bool:
        """Whether the column is a switch, written as on and off or the like."""
        return not self.numbers and (self.flags > self.words or self.is_switch)

    @property
    def is_text(self) -> bool:
        """Whether the column is words rather than measurements."""
        mostly_offline = not self.whole and len(self.texts) <= 5
        return self.words > self.numbers + self.flags and not mostly_offline and not self.is_flag

    def likely_sentinels(self) -> list[float]:
        """Values such as -9999 that are all the column has, or lie far from the rest of it."""
        reach = self.high - self.low
        return [value for value in self.suspects if not self.low - reach <= value <= self.high + reach]
