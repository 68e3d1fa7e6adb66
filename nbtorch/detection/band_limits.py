"""How wide a normal band is: as published, or as held-out data say."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from nbtorch.data.healthy import Healthy
from nbtorch.detection.calibration import CrossValidated
from nbtorch.detection.limits import Limit
from nbtorch.detection.observer import Observer
from nbtorch.errors import ConfigError, check_count
from nbtorch.optim.checks import check_positive
from nbtorch.training.training import Training

_BLOCKS_A_FOLD = 4
_ENOUGH_ROWS = 50_000
_LEAST_KNOWN_SHARE = 0.2


class Deviations(Limit):
    """A fixed multiple of the local deviation. The thesis takes 2 for its 95 % band, and 3 for 99 %.

    Args:
        multiple: The half-width of the band, in deviations of the training errors.
    """

    kind = "deviations"

    def __init__(self, multiple: float = 2.0) -> None:
        check_positive("limit.multiple", multiple)
        self.multiple = multiple

    def fit(self, observer: Observer, healthy: Healthy, training: Training) -> None:
        if [statistic.name for statistic in observer.statistics] != ["band"]:
            raise ConfigError(
                "A limit in deviations suits the band alone. Set statistics=band, or another limit."
            )
        super().fit(observer, healthy, training)

    def threshold(self, values: Tensor, rate: float) -> float:
        return float(self.multiple)

    def summary(self, observer: Observer, rate: float) -> dict[str, Any]:
        nominal = 1 - math.erf(self.multiple / math.sqrt(2)) ** len(observer.sensors_)
        return {
            "method": self.kind,
            "nominal_rate": nominal,
            "message": f"The band is fixed at {self.multiple:g} deviations, whatever false_alarm_rate asks for; "
            f"{100 * nominal:.3g} % of rows with Gaussian errors fall outside it.",
        }


class OutOfFold(CrossValidated):
    """Refits the whole monitor without each fold of the record, and sets the limit on the rows left out.

    The final model and its region then learn from every row, the latest included. Only rows inside a fold's
    confidence region count, as no verdict is given on the others, whose errors would widen the band.

    Args:
        folds: Further fits. Each leaves out four stretches, spread over the record.
    """

    kind = "out_of_fold"

    def __init__(self, folds: int = 3) -> None:
        check_count("limit.folds", folds, least=2)
        self.folds = folds

    def fit(self, observer: Observer, healthy: Healthy, training: Training) -> None:
        observer.fit(healthy, training)
        count = self.folds * _BLOCKS_A_FOLD
        blocks = list(pairwise(len(healthy) * edge // count for edge in range(count + 1)))
        values = {
            name: torch.full_like(column, torch.nan) for name, column in observer.values(healthy).items()
        }
        known = torch.zeros(len(healthy), dtype=torch.bool)
        for fold in range(min(self.folds, math.ceil(_ENOUGH_ROWS * self.folds / len(healthy)))):
            held_out = blocks[self.folds - 1 - fold :: self.folds]
            edges = [0, *(edge for block in held_out for edge in block), len(healthy)]
            kept = [
                run
                for span in zip(edges[::2], edges[1::2], strict=True)
                for run in healthy.between(*span).runs
            ]
            fitted = observer.clone().fit(replace(healthy, runs=kept), training)
            own, own_known = fitted.values(healthy), _known(fitted, healthy)
            for rows in (slice(*block) for block in held_out):
                known[rows] = own_known[rows]
                for name in values.keys() & own.keys():
                    values[name][rows] = own[name][rows]
        self._keep_known(values, known)

    def refer_to(self, observer: Observer, healthy: Healthy) -> None:
        self._keep_known(observer.values(healthy), _known(observer, healthy))

    def _keep_known(self, values: dict[str, Tensor], known: Tensor) -> None:
        # In a record that never returns to a condition, the few known rows would be no fair sample.
        scored = next(iter(values.values())).isfinite()
        if (known & scored).sum() >= _LEAST_KNOWN_SHARE * scored.sum():
            values = {name: column.masked_fill(~known, torch.nan) for name, column in values.items()}
        self.keep(values)


@torch.no_grad()
def _known(observer: Observer, healthy: Healthy) -> Tensor:
    if observer.region_ is None:
        return torch.ones(len(healthy), dtype=torch.bool)
    return torch.cat([observer(run, observer.initial_state())[0].region["known"] for run in healthy.runs])
