"""From a false alarm rate to limits.

A limit rule decides which rows the model may learn from, and keeps the statistics of healthy reference
rows. Those travel in the checkpoint, so the rate can change later without retraining.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nbtorch.data.healthy import Healthy
from nbtorch.detection.joining import overall_score as overall_score  # Released under this path.
from nbtorch.detection.observer import Observer
from nbtorch.detection.rules import Persistence
from nbtorch.detection.statistics.q import box_limit
from nbtorch.errors import DataError, check_share, warn
from nbtorch.models.base import Explanation
from nbtorch.parts import Part
from nbtorch.results.events import EVENT_GAP
from nbtorch.training.training import Training

FEWEST_REFERENCE_ROWS = 10
SMALLEST_LIMIT = 1e-12

_HIGHEST_RATE = 0.1  # Above it, events merge and their number says little.
_FEWEST_EVENTS = 10  # Fewer leave their mean length to chance.
# A reference looks faulty if many rows exceed the old limit, or if a few raise it a lot.
_SUSPECT_MULTIPLE = 5
_SUSPECT_SHARE = 0.01
_SUSPECT_ROWS = 10
_SUSPECT_GROWTH = 2


class Calibration(NamedTuple):
    """What limits are set on: the rows kept for that, and the explanations that the statistics learned."""

    healthy: Healthy
    explained: list[Explanation]
    training: Training


class Limit(Part):
    """Base of the limit rules. Every row is learned from, and those same rows are the reference."""

    is_fixed: ClassVar[bool] = False
    """Whether the limit stays where it is, whatever the data and the rate asked for."""

    reference_: dict[str, Tensor]
    abnormal_: Sequence[Sequence[Any]] = ()
    """`[first_row, last_row, sensor]` for each part of the record that looks abnormal, the worst first."""

    @property
    def reference_rows(self) -> int:
        """How many healthy rows have a score."""
        return int(next(iter(self.reference_.values())).isfinite().sum())

    def split(self, observer: Observer, healthy: Healthy) -> tuple[Healthy, Healthy]:
        """The rows that the unfitted `observer` may learn from, and those to set the limits on."""
        return healthy, healthy

    def gather(self, observer: Observer, calibration: Calibration) -> None:
        """Take the reference from the fitted `observer`, which stays as it is."""
        self.refer_to(observer, calibration.healthy)

    def fit(self, observer: Observer, healthy: Healthy, training: Training) -> None:
        """Split, fit `observer` and gather, in one call. A `Monitor` takes these steps itself."""
        fitting, calibrating = self.split(observer, healthy)
        explained = observer.fit_statistics(observer.fit_model(fitting, training), training)
        self.gather(observer, Calibration(calibrating, explained, training))

    def refer_to(self, observer: Observer, healthy: Healthy) -> None:
        """Take the statistics of `healthy` as the reference."""
        self.keep(observer.values(healthy))

    def keep(self, values: dict[str, Tensor]) -> None:
        """Take these statistics, by name, as the reference."""
        scored = min(int(value.isfinite().sum()) for value in values.values())
        if scored < FEWEST_REFERENCE_ROWS:
            raise DataError(
                f"Only {scored} rows could be scored to set the limit, and it takes {FEWEST_REFERENCE_ROWS}. "
                "Use a longer record, or leave out sensors that are mostly missing."
            )
        self.reference_ = values

    def threshold(self, values: Tensor, rate: float) -> float:
        """The level that a share `rate` of values like these, which are finite and in time order, exceed."""
        raise NotImplementedError

    def limits(self, observer: Observer, rate: float) -> dict[str, float]:
        """A limit for each statistic and part, and one named `score` for them together."""
        limits = {name: self._limit(values, rate) for name, values in self.reference_.items()}
        return limits | {"score": self._limit(observer.joining.score(self.reference_, limits), rate)}

    def rate_for(self, observer: Observer, rows_between_alarms: float, rule: Persistence) -> float:
        """The false alarm rate at which false events come this many rows apart, on average."""
        rows = self.reference_rows
        if rows < rows_between_alarms:
            warn(
                f"{rows:,} reference rows cannot show that false alarms are {rows_between_alarms:,.0f} rows "
                "apart, so the limit is extrapolated. Calibrate on more data if you can."
            )
        # Scores come in bursts, so the rows above the limit for each event are counted on the reference.
        rate = _HIGHEST_RATE
        while True:
            limits = self.limits(observer, rate)
            score = observer.joining.score(self.reference_, limits)
            exceeds = score[score.isfinite()] > limits["score"]
            alarms = rule(exceeds[:, None], rule.initial_memory(1))[0][:, 0].nonzero()[:, 0]
            events = 1 + int((alarms.diff() > EVENT_GAP + 1).sum()) if len(alarms) else 0
            if (
                events < _FEWEST_EVENTS
                or rate * len(exceeds) < 1
                or events * rows_between_alarms <= len(exceeds)
            ):
                # Two imagined events of the shortest kind keep a count of few on the quiet side.
                rows_an_event = (int(exceeds.sum()) + 2 * rule.k) / (events + 2)
                return min(rows_an_event / rows_between_alarms, 2 * rate)
            rate /= 2

    def summary(self, observer: Observer, rate: float) -> dict[str, Any]:
        """Plain facts for `metrics.json`. Called once a calibration, so it may warn."""
        rows = self.reference_rows
        if rows * rate < 1:
            warn(
                f"{rows} reference rows are too few to hold a false alarm rate of {rate:.3g}; "
                f"it takes at least {math.ceil(1 / rate):,}."
            )
        message = (
            f"The limit is set on {rows:,} rows, and not tried on others. limit=cross_validated measures the "
            "false alarm rate that it reaches."
        )
        return {"method": self.kind, "reference_rows": rows, "message": message}

    def _limit(self, values: Tensor, rate: float) -> float:
        return max(self.threshold(values[values.isfinite()], rate), SMALLEST_LIMIT)


def warn_if_faulty(limit: Limit, observer: Observer, old: Mapping[str, float], rate: float) -> None:
    """Warn if the reference looks faulty beside the `old` limits for `rate`: new ones would hide that."""
    score = observer.joining.score(limit.reference_, old)
    exceeds = score[score.isfinite()] > old["score"]
    share = float(exceeds.double().mean())
    new = limit.limits(observer, rate)
    growth = max(new[name] / old[name] for name in observer.names)
    are_many = share > max(_SUSPECT_MULTIPLE * rate, _SUSPECT_SHARE) and exceeds.sum() >= _SUSPECT_ROWS
    if not limit.is_fixed and (are_many or (share > rate and growth > _SUSPECT_GROWTH)):
        warn(
            f"{100 * share:.3g} % of the rows given as healthy exceed the old limit, set for "
            f"{100 * rate:.3g} %. At that rate the new limit is {growth:.3g} times as high. If they hold "
            "a fault, the new limit hides it: look at them with detect."
        )


class TrainingPercentile(Limit):
    """The percentile of the training scores. It is too low for new data, but most papers use it."""

    kind = "training_percentile"

    def threshold(self, values: Tensor, rate: float) -> float:
        return float(np.quantile(values.numpy(), 1 - rate))


class HeldOut(Limit):
    """The percentile of the scores on the end of the record, which the model never sees.

    Args:
        share: How much of the record is held out.
    """

    kind = "held_out"

    def __init__(self, share: float = 0.3) -> None:
        check_share("limit.share", share)
        self.share = share

    def split(self, observer: Observer, healthy: Healthy) -> tuple[Healthy, Healthy]:
        return healthy.split(self.share)

    def threshold(self, values: Tensor, rate: float) -> float:
        # A new value exceeds the k-th smallest of n with probability 1 - k / (n + 1).
        rank = min(math.ceil((len(values) + 1) * (1 - rate)), len(values))
        return float(values.kthvalue(rank).values)


class KernelDensity(HeldOut):
    """The quantile of a Gaussian kernel density of the held-out scores, with Silverman's bandwidth."""

    kind = "kernel_density"

    def threshold(self, values: Tensor, rate: float) -> float:
        from scipy.optimize import brentq

        width = float(values.std()) * (0.75 * len(values)) ** -0.2
        if width == 0:
            return float(values[0])

        def excess(level: float) -> float:
            return float(torch.special.ndtr((values - level) / width).mean()) - rate

        return brentq(excess, float(values.min()) - 10 * width, float(values.max()) + 10 * width)


class Parametric(Limit):
    """Each statistic's own distribution for independent Gaussian data: F for T2, chi-square for Q."""

    kind = "parametric"

    def threshold(self, values: Tensor, rate: float) -> float:
        # Parts have no theory of their own, so they borrow Q's.
        return box_limit(float(values.mean()), float(values.var()), rate)

    def limits(self, observer: Observer, rate: float) -> dict[str, float]:
        statistics = observer.statistics_
        limits = {name: self._limit(values, rate) for name, values in self.reference_.items()}
        limits |= {s.name: max(s.parametric_limit(rate), SMALLEST_LIMIT) for s in statistics}
        if len(statistics) == 1:
            return limits | {"score": limits[statistics[0].name]}
        # Bonferroni: no statistic may use more than its share of the rate.
        shared = rate / len(statistics)
        return limits | {"score": max(s.parametric_limit(shared) / limits[s.name] for s in statistics)}
