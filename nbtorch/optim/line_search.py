"""A line search by safeguarded cubic interpolation, for the strong Wolfe conditions."""

import math
from collections.abc import Callable
from typing import NamedTuple

_DECREASE = 1e-4  # The usual constant of the Armijo condition.
_LONGEST_STRIDE = 8.0  # The cubic is not trusted further than this many times the last step.


class LinePoint(NamedTuple):
    """The loss at a step along the line, and its slope there."""

    step: float
    loss: float
    slope: float


def line_search(
    evaluate: Callable[[float], LinePoint], start: LinePoint, step: float, flatness: float, evaluations: int
) -> LinePoint:
    """The lowest point found; `start` itself if there is none. A non-finite loss means "too far".

    Args:
        evaluate: Gives the trial at a step.
        start: The trial at step 0, whose slope is negative.
        step: The first step to try.
        flatness: The search ends where the slope is at most this share of the starting one.
        evaluations: The most trials.
    """
    best = start
    beyond = None
    for _ in range(evaluations):
        if step == best.step:  # A noisy loss has shrunk the step until it is lost in rounding.
            break
        trial = evaluate(step)
        before = best
        low_enough = trial.loss <= start.loss + _DECREASE * step * start.slope and trial.loss < best.loss
        if not (low_enough and math.isfinite(trial.loss + trial.slope)):
            beyond = trial
        elif abs(trial.slope) <= -flatness * start.slope:
            return trial
        else:
            if trial.slope * (trial.step - best.step) > 0:
                beyond = best
            best = trial
        if beyond is None:
            guess = _cubic_minimum(before, best)
            longest = _LONGEST_STRIDE * step
            step = min(max(guess, 1.1 * step), longest) if guess > step else longest
        elif abs(beyond.step - best.step) <= 1e-3 * best.step:
            break
        else:
            step = _between(best, beyond)
    return best


def _between(best: LinePoint, beyond: LinePoint) -> float:
    """The next step inside a bracket: the cubic's minimum, kept off the ends."""
    share = (_cubic_minimum(best, beyond) - best.step) / (beyond.step - best.step)
    share = min(max(share, 0.02), 0.9) if math.isfinite(share) else 0.25
    return best.step + share * (beyond.step - best.step)


def _cubic_minimum(a: LinePoint, b: LinePoint) -> float:
    """Where the cubic through two trials has its minimum, or NaN."""
    try:
        bend = a.slope + b.slope - 3 * (a.loss - b.loss) / (a.step - b.step)
        root = math.copysign(math.sqrt(bend * bend - a.slope * b.slope), b.step - a.step)
        return b.step - (b.step - a.step) * (b.slope + root - bend) / (b.slope - a.slope + 2 * root)
    except (ValueError, ZeroDivisionError):
        return math.nan
