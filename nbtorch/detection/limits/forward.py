"""The default limit: set on parts of the record that nothing was fitted on, and checked forward in time."""

from typing import Any

import torch
from torch import Tensor

from nbtorch.detection.limits.base import Limit
from nbtorch.detection.limits.cross_validated import CrossValidated, between, statistics_of, towards_theory
from nbtorch.detection.observer import Observer
from nbtorch.models.base import Explanation
from nbtorch.training.training import Training

_FOLDS = 5
_FORWARD_SLACK = 2.0  # The last fold is one sample of the future. It counts once it doubles the rate.
_ESTIMATION_ERROR = 3.0  # Scales from N rows may be off by this over the root of N, which theory omits.
_TRUSTED_EXCEEDING = 50  # With this many rows above the limit, they have as much say as theory.
_IN_SERVICE = 1.03  # In service a baseline stands still during an alarm, which makes it a little longer.
_MOST_OVER_THEORY = 3.0  # A higher limit would be set by a stop or a fault in the record, and see nothing.


class Forward(CrossValidated):
    """A limit for the time after the record.

    Each fifth of the record is scored by a model and by statistics that were fitted without it, so the
    reference holds what a new season brings. The limit is its quantile. The last fifth was scored from the
    past alone; if it exceeds that limit twice as often as asked, the limit is raised until it does not.
    """

    kind = "forward"
    confidence = 0.5  # The reference is already as wide as the differences between the folds.

    def _validate(self, observer: Observer, explained: list[Explanation], training: Training) -> None:
        is_scored = torch.cat([~e.residual.isnan().all(2).all(1) for e in explained])
        edges = [
            0,
            *(int(fold[0]) for fold in is_scored.nonzero()[:, 0].tensor_split(_FOLDS)[1:]),
            len(is_scored),
        ]
        folds = []
        for lead_in, start, stop in zip([0, *edges], edges, edges[1:], strict=False):
            others = between(explained, 0, start) + between(explained, stop, edges[-1])
            statistics = observer.fitted_statistics(others, training)
            values = statistics_of(statistics, between(explained, lead_in, stop))
            folds.append({name: column[start - lead_in :] for name, column in values.items()})
        self.keep({name: torch.cat([fold[name] for fold in folds]) for name in folds[0]})

    def keep(self, values: dict[str, Tensor]) -> None:
        Limit.keep(self, values)

    def _checks(self) -> list[dict[str, Any]]:
        """Each of the last three fifths, under a limit from the rows before it."""
        scored = next(iter(self.reference_.values())).isfinite().nonzero()[:, 0]
        return [
            {
                "reference": {name: v[: fold[0]] for name, v in self.reference_.items()},
                "held_out": {name: v[fold[0] : fold[-1] + 1] for name, v in self.reference_.items()},
            }
            for fold in scored.tensor_split(_FOLDS)[2:]
        ]

    def threshold(self, values: Tensor, rate: float) -> float:
        last = values.tensor_split(_FOLDS)[-1]
        forward = last.kthvalue(max(int(len(last) * (1 - _FORWARD_SLACK * rate)), 1)).values
        return _IN_SERVICE * max(super().threshold(values, rate), float(forward))

    def _by_theory(self, statistic: Any, limit: float, rate: float, rows: int) -> float:
        if not statistic.comparisons():
            return limit
        theory = (1 + _ESTIMATION_ERROR / rows**0.5) * statistic.parametric_limit(rate)
        raised = towards_theory(limit, theory, _TRUSTED_EXCEEDING**2, (rate * rows) ** 2)
        return min(raised, _MOST_OVER_THEORY * theory)
