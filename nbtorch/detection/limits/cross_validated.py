"""A limit set on out-of-fold scores, with a margin for its own uncertainty, and then checked."""

import math
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from nbtorch.data.healthy import Healthy
from nbtorch.detection.abnormal import abnormal_periods
from nbtorch.detection.limits.base import Calibration, Limit
from nbtorch.detection.limits.members import highest_limit, margin
from nbtorch.detection.observer import Observer
from nbtorch.detection.statistics.base import Reading, Statistic, end_to_end
from nbtorch.errors import warn
from nbtorch.models.base import Explanation
from nbtorch.training.training import Training

_BLOCKS = 20
_RESAMPLES = 100
_FEWEST_IN_TAIL = 30
_CHECKS = 5
_ENOUGH_CHECKED = 15_000
_HELD_OUT = 0.4
_FEWEST_EXCEEDING = 10


class CrossValidated(Limit):
    """A limit that respects autocorrelation and the error of estimation.

    The reference is the score of every training row under a model that never saw it (for a model that does
    not cross-validate, of the last 40 % of the record). The limit is an upper confidence bound of its
    quantile. The calibration is then repeated without each fifth of the reference, to count alarms there.
    """

    kind = "cross_validated"
    confidence: ClassVar[float] = 0.9

    checks_: list[dict[str, Any]]

    def split(self, observer: Observer, healthy: Healthy) -> tuple[Healthy, Healthy]:
        return (healthy, healthy) if observer.model.cross_validates else healthy.split(_HELD_OUT)

    def gather(self, observer: Observer, calibration: Calibration) -> None:
        healthy, explained, training = calibration
        if not observer.model.cross_validates:
            self.refer_to(observer, healthy)
            return
        self.abnormal_ = [*observer.left_out_, *abnormal_periods(explained, healthy.sensors)]
        self._validate(observer, explained, training)

    def _validate(self, observer: Observer, explained: list[Explanation], training: Training) -> None:
        """Keep the reference, and what `_checks` needs, from out-of-fold explanations."""
        rows = sum(len(explanation.observed) for explanation in explained)
        self.keep(statistics_of(list(observer.statistics_), explained))
        self.checks_ = []
        for start, stop in _check_spans(self.reference_):
            others = between(explained, 0, start) + between(explained, stop, rows)
            statistics = observer.fitted_statistics(others, training)
            held_out = statistics_of(statistics, between(explained, start, stop))
            self.checks_.append({"reference": statistics_of(statistics, others), "held_out": held_out})

    def keep(self, values: dict[str, Tensor]) -> None:
        super().keep(values)
        self.checks_ = [
            {
                "reference": {name: torch.cat([v[:start], v[stop:]]) for name, v in self.reference_.items()},
                "held_out": {name: v[start:stop].clone() for name, v in self.reference_.items()},
            }
            for start, stop in _check_spans(self.reference_)
        ]

    def _checks(self) -> list[dict[str, Any]]:
        """Each check has `reference` values to set limits on, and `held_out` ones to try them on."""
        return self.checks_

    def threshold(self, values: Tensor, rate: float) -> float:
        """The bound comes from resampling whole blocks, as neighbouring scores are not independent."""
        order = np.argsort(-values.numpy())
        descending = values.numpy()[order]
        block = order * _BLOCKS // len(order)
        sizes = np.bincount(block, minlength=_BLOCKS)
        # Where too few rows lie beyond the quantile, an exponential tail is drawn through two nearer ones.
        seen = max(rate, min(_FEWEST_IN_TAIL / len(order), 0.05))
        shares = np.array([rate, seen, min(5 * seen, 1.0)])
        levels = []
        for draws in np.random.default_rng(0).multinomial(_BLOCKS, sizes / len(order), _RESAMPLES):
            above = draws[block].cumsum()
            far, near, nearer = descending[
                np.searchsorted(above, shares * above[-1]).clip(max=len(order) - 1)
            ]
            levels.append(max(far, near + (near - nearer) * math.log(seen / rate, 5)))
        return float(np.quantile(levels, self.confidence))

    def limits(self, observer: Observer, rate: float) -> dict[str, float]:
        return self._limits(self.reference_, observer, rate)

    def summary(self, observer: Observer, rate: float) -> dict[str, Any]:
        flags = []
        for check in self._checks():
            limits = self._limits(check["reference"], observer, rate)
            score = observer.joining.score(check["held_out"], limits)
            flags.append((score > limits["score"])[score.isfinite()])
        exceeds = torch.cat(flags).numpy()
        reached = float(exceeds.mean())
        (low, high) = rate_interval(exceeds)
        rows = self.reference_rows
        message = (
            f"On {len(exceeds):,} held-out rows the false alarm rate was {_percent(reached)} "
            f"(95 % interval {_percent(low)} to {_percent(high)}); {_percent(rate)} was asked for."
        )
        warning = None
        if rows * rate < _FEWEST_EXCEEDING:
            warning = (
                f"The record is too short to hold a false alarm rate of {_percent(rate)}: it has {rows:,} "
                f"rows to calibrate on, and that takes {math.ceil(_FEWEST_EXCEEDING / rate):,}. The limit is "
                "extrapolated; train on more data if you can."
            )
        elif low > rate:
            warning = (
                f"The record drifts too much to hold a false alarm rate of {_percent(rate)}: held-out "
                f"parts of it reached {_percent(reached)}. Train on a record that covers every normal "
                "condition more than once, name the conditions in inputs, or leave out what was not normal."
            )
        if warning:
            warn(warning)
        return {
            "method": self.kind,
            "reference_rows": rows,
            "held_out_rows": len(exceeds),
            "held_out_rate": reached,
            "held_out_interval": [low, high],
            "promised": warning is None,
            "outcome": message,
            "doubt": warning,
            "message": f"{message} {warning}" if warning else message,
        }

    def _limits(self, reference: dict[str, Tensor], observer: Observer, rate: float) -> dict[str, float]:
        if observer.joining.is_mean:
            return self._limits_of_a_mean(reference, observer, rate)
        limits = {name: self._limit(values, rate) for name, values in reference.items()}
        for statistic in observer.statistics_:
            rows = int(reference[statistic.name].isfinite().sum())
            limits[statistic.name] = self._by_theory(statistic, limits[statistic.name], rate, rows)
        names = observer.names
        if len(names) == 1:
            return limits | {"score": limits[names[0]]}
        return limits | {"score": max(self._limit(observer.joining.score(reference, limits), rate), 1.0)}

    def _limits_of_a_mean(
        self, reference: dict[str, Tensor], observer: Observer, rate: float
    ) -> dict[str, float]:
        """The limit of the mean is set under the members' measured limits, so their margins are kept."""
        measured = {name: self._limit(values, rate) for name, values in reference.items()}
        limits = dict(measured)
        for statistic in observer.statistics_:
            name = statistic.name
            rows = int(reference[name].isfinite().sum())
            by_theory = self._by_theory(statistic, measured[name], rate, rows)
            limits[name] = by_theory * margin(statistic, rows, rate)
            measured[name] = min(measured[name], limits[name])
        quantile = self._limit(observer.joining.score(reference, measured), rate)
        return limits | {"score": min(quantile, highest_limit(observer, reference, measured))}

    def _by_theory(self, statistic: Statistic, limit: float, rate: float, rows: int) -> float:
        if not statistic.comparisons():
            return limit
        return towards_theory(limit, statistic.parametric_limit(rate), statistic.comparisons(), rate * rows)


def towards_theory(limit: float, theory: float, weight: float, exceeding: float) -> float:
    """A few rows `exceeding` a limit cannot vouch for it, so theory counts as `weight` more of them."""
    return limit + max(theory - limit, 0.0) * weight / (weight + exceeding)


def rate_interval(exceeds: np.ndarray) -> tuple[float, float]:
    """Wilson's 95 % interval for the mean of `exceeds`, which is worth fewer rows if it comes in bursts."""
    rate = float(exceeds.mean())
    rows = float(len(exceeds))
    z = 1.96
    means = np.array([block.mean() for block in np.array_split(exceeds, min(_BLOCKS, len(exceeds)))])
    if means.var() > 0:
        rows = min(rows, rate * (1 - rate) * (len(means) - 1) / means.var())
    middle = rate + z**2 / (2 * rows)
    half = z * math.sqrt(rate * (1 - rate) / rows + z**2 / (4 * rows**2))
    low = float(middle + -1 * half) / (1 + z**2 / rows)
    high = float(middle + 1 * half) / (1 + z**2 / rows)
    return max(low, 0.0) if rate else 0.0, min(high, 1.0)


def _check_spans(reference: dict[str, Tensor]) -> list[tuple[int, int]]:
    """Fifths of the scored rows, from the last back, until enough rows are checked."""
    scored = next(iter(reference.values())).isfinite().nonzero()[:, 0]
    parts = scored.tensor_split(_CHECKS)[-math.ceil(_ENOUGH_CHECKED * _CHECKS / len(scored)) :]
    return [(int(part[0]), int(part[-1]) + 1) for part in parts]


@torch.no_grad()
def statistics_of(statistics: list[Statistic], explained: list[Explanation]) -> dict[str, Tensor]:
    """The values of fitted statistics over some runs, end to end. What lasts across a gap is carried on."""
    runs: list[dict[str, Reading]] = [{} for _ in explained]
    for statistic in statistics:
        state = statistic.initial_state()
        for readings, run in zip(runs, explained, strict=True):
            readings[statistic.name], state = statistic(run, state)
            state = statistic.initial_state() | {key: state[key] for key in statistic.lasting}
    return end_to_end(runs)


def between(explained: list[Explanation], start: int, stop: int) -> list[Explanation]:
    """Rows `start` to `stop` of some explanations, counted across them."""
    found = []
    offset = 0
    for explanation in explained:
        rows = slice(max(start - offset, 0), max(stop - offset, 0))
        offset += len(explanation.observed)
        if len(explanation.observed[rows]):
            tensors = {name: v[rows] for name, v in vars(explanation).items() if isinstance(v, Tensor)}
            found.append(replace(explanation, **tensors))  # type: ignore[arg-type]
    return found


def _percent(share: float) -> str:
    return f"{100 * share:.2g} %" if share < 0.1 else f"{100 * share:.0f} %"
