"""When a sensor is stuck: its reading has repeated for much longer than it does when healthy.

There is one rule. Its users differ in how much other evidence they have, and so in their thresholds.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nbtorch.numerics.elementwise import Values, where
from nbtorch.numerics.kernels import formula


class StuckRule(NamedTuple):
    """A reading is stuck after `max(times * usual + spare, fewest)` repeats."""

    times: int
    spare: int = 0
    fewest: int = 0

    def repeats_needed(self, usual: Tensor | float) -> Values:
        """How many repeats make a reading stuck, if a healthy one has at most `usual`. NaN is unknown."""
        needed = self.times * usual + self.spare
        return needed.clamp(min=self.fewest) if isinstance(needed, Tensor) else np.fmax(needed, self.fewest)


# Scores depend on the first three. The longest repeat of one record is often doubled in the next.
BANK_ALARM = StuckRule(times=2, spare=6)
TRACKING_ALARM = StuckRule(times=3, spare=8)
AFTER_ACCEPTING = StuckRule(times=2)

# Without an alarm, the repeats are all the evidence. A record has too few stops to leave any out as rare.
INSTRUMENT_FAULT = StuckRule(times=5, fewest=16)
INSTRUMENT_FAULT_IN_STOPS = StuckRule(times=3)

# An alarm or an advisory points to the sensor already, so a merely unusual repeat is enough.
SUSPECT_SENSOR = StuckRule(times=1, fewest=8)
# The same for a sensor that never moves while the alarm lasts, however long it may rest when healthy.
FLAT_THROUGHOUT = StuckRule(times=0, fewest=16)


@formula
def repeats_after(repeats: Values, last_reading: Values, reading: Values) -> Values:
    """How often in succession a reading has come again, given the count for the one before."""
    return where(reading == last_reading, repeats + 1, 0.0)


def no_readings(like: Tensor) -> tuple[Tensor, Tensor]:
    """The last readings and their repeats [m] before the first row, in the type and place of `like` [m]."""
    return torch.full_like(like, torch.nan), torch.zeros_like(like)
