"""Limits for rows that a monitor has screened before."""

from nbtorch.parts import Part

LEAST_SHARE_OF_A_RATE = 0.1
"""However much was screened out, this share of a rate is left, so that its quantile stays in reach."""


class Screening(Part):
    """False alarms were dropped with the faults. Unless they still count, each refit lowers the limit.

    Args:
        dropped: The share of the judged rows that exceeded the limit and were dropped.
        screened: The share of the training rows that went through that.
        generation: How many fits came before this one.
    """

    def __init__(self, dropped: float, screened: float, generation: int) -> None:
        self.dropped = dropped
        self.screened = screened
        self.generation = generation

    def remaining(self, rate: float) -> float:
        """The share of the kept rows that may exceed a limit for the false alarm `rate`."""
        return max(rate - min(self.dropped, rate) * self.screened, rate * LEAST_SHARE_OF_A_RATE)
