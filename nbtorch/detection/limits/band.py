"""How wide a normal band is: as published, or as held-out data say."""

import math
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from nbtorch.data.healthy import Healthy
from nbtorch.detection.limits.base import Calibration, Limit
from nbtorch.detection.limits.cross_validated import CrossValidated
from nbtorch.detection.observer import Observer
from nbtorch.errors import ConfigError, DataError, check_count, check_positive
from nbtorch.training.training import Training

_LONG_STRETCHES = 4
_SHORT_STRETCHES = 40
_ENOUGH_ROWS = 50_000
_USUAL_KNOWN_SHARE = 0.7
_LEAST_KNOWN_SHARE = 0.2


class Deviations(Limit):
    """A fixed multiple of the local deviation. The thesis takes 2 for its 95 % band, and 3 for 99 %.

    Args:
        multiple: The half-width of the band, in deviations of the training errors.
    """

    kind = "deviations"
    is_fixed = True

    def __init__(self, multiple: float = 2.0) -> None:
        check_positive("limit.multiple", multiple)
        self.multiple = multiple

    def split(self, observer: Observer, healthy: Healthy) -> tuple[Healthy, Healthy]:
        if observer.names != ["band"]:
            raise ConfigError("A limit in deviations suits the band alone. Set statistics=band.")
        return healthy, healthy

    def threshold(self, values: Tensor, rate: float) -> float:
        return float(self.multiple)

    def summary(self, observer: Observer, rate: float) -> dict[str, Any]:
        nominal = 1 - math.erf(self.multiple / math.sqrt(2)) ** len(observer.sensors_)
        return {
            "method": self.kind,
            "nominal_rate": nominal,
            "message": f"The band is fixed at {self.multiple:g} deviations, whatever rate is asked for; "
            f"{100 * nominal:.3g} % of rows with Gaussian errors fall outside it.",
        }


class OutOfFold(CrossValidated):
    """Fits a copy of the monitor without each fold of the record, and sets the limit on the rows left out.

    The final model and its region then learn from every row, the latest included. Only rows inside a fold's
    confidence region count, as no verdict is given on the others, whose errors would widen the band.

    Args:
        folds: Further fits. Each leaves out four stretches, spread over the record.
    """

    kind = "out_of_fold"
    confidence = 0.8  # A band is read as a coverage, so too wide is a miss too.

    def __init__(self, folds: int = 3) -> None:
        check_count("limit.folds", folds, least=2)
        self.folds = folds

    def split(self, observer: Observer, healthy: Healthy) -> tuple[Healthy, Healthy]:
        return healthy, healthy

    def gather(self, observer: Observer, calibration: Calibration) -> None:
        healthy, _, training = calibration
        values, known = self._out_of_fold(observer, healthy, training, _LONG_STRETCHES)
        if _share(known, values) < _USUAL_KNOWN_SHARE:
            # The record seldom returns to a condition, so a long stretch takes its conditions with it.
            with suppress(DataError):  # Short stretches may leave no room for the model's lags.
                values, known = self._out_of_fold(observer, healthy, training, _SHORT_STRETCHES)
        self._keep_known(values, known)

    def refer_to(self, observer: Observer, healthy: Healthy) -> None:
        self._keep_known(observer.values(healthy), _known(observer, healthy))

    def _out_of_fold(
        self, observer: Observer, healthy: Healthy, training: Training, stretches: int
    ) -> tuple[dict[str, Tensor], Tensor]:
        """Each row's statistics, and whether it is known, under a fit that left it out."""
        rows = len(healthy)
        count = self.folds * stretches
        spans = list(pairwise(rows * edge // count for edge in range(count + 1)))
        values: dict[str, Tensor] = {}
        known = torch.zeros(rows, dtype=torch.bool)
        for fold in range(min(self.folds, math.ceil(_ENOUGH_ROWS * self.folds / rows))):
            held_out = torch.zeros_like(known)
            edges = [0, *(edge for span in spans[self.folds - 1 - fold :: self.folds] for edge in span), rows]
            for start, stop in zip(edges[1:-1:2], edges[2::2], strict=True):
                held_out[start:stop] = True
            kept = [healthy.between(*span) for span in zip(edges[::2], edges[1::2], strict=True)]
            fitted = observer.clone().fit(
                replace(healthy, runs=[r for part in kept for r in part.runs]), training
            )
            known |= held_out & _known(fitted, healthy)
            for name, column in fitted.values(healthy).items():
                values[name] = torch.where(held_out, column, values.get(name, torch.nan))
        return values, known

    def _keep_known(self, values: dict[str, Tensor], known: Tensor) -> None:
        if _share(known, values) >= _LEAST_KNOWN_SHARE:  # Fewer would be no fair sample.
            values = {name: column.masked_fill(~known, torch.nan) for name, column in values.items()}
        self.keep(values)


def _share(known: Tensor, values: dict[str, Tensor]) -> float:
    """The share of the scored rows that are known."""
    return float(known[next(iter(values.values())).isfinite()].double().mean())


@torch.no_grad()
def _known(observer: Observer, healthy: Healthy) -> Tensor:
    if observer.region_ is None:
        return torch.ones(len(healthy), dtype=torch.bool)
    return torch.cat([observer(run, observer.initial_state())[0].region["known"] for run in healthy.runs])
