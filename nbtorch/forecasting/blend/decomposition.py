"""Candidates of the form `target = response to the inputs + remainder`."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import compress
from typing import Self

import numpy as np

from nbtorch.errors import DataError
from nbtorch.forecasting.blend.family import Family, TrainingSet
from nbtorch.forecasting.blend.remainders import Remainder
from nbtorch.forecasting.blend.response import Response
from nbtorch.forecasting.timeline import bridged

_RESPONSES = {
    "level": "linear response",
    "change": "drift-free linear response",
    "sum": "integrating response",
    "network": "nonlinear response",
}
_LARGEST_LOG = 200.0  # Its exponential is still finite when squared.


class Decomposition(Family):
    """One response, and a candidate for each way to forecast what it leaves.

    Args:
        form: The form of the `Response`; None reads no input.
        remainders: The ways to forecast what the response leaves.
        logarithm: Whether to work on the logarithm of the targets, for a season that grows with the level.

    Attributes:
        remainders_: For each way, a fit to each target; none if the record is too short for it.
    """

    response_: Response | None
    remainders_: list[list[Remainder]]
    targets_: int

    def __init__(self, form: str | None, remainders: Sequence[Remainder], logarithm: bool = False) -> None:
        self.form = form
        self.remainders = remainders
        self.logarithm = logarithm
        self.title = _RESPONSES[form] if form else "logarithm" if logarithm else "own past"

    @property
    def names(self) -> list[str]:
        prefix = ""
        if self.form:
            prefix = f"{self.title} + "
        elif self.logarithm:
            prefix = "logarithm: "
        return [prefix + remainder.name for remainder in self.remainders]

    @property
    def follows_level(self) -> list[bool]:
        return [remainder.follows_level for remainder in self.remainders]

    @property
    def is_network(self) -> bool:
        return self.form == "network"

    def fit(self, given: TrainingSet) -> Self:
        self.targets_ = m = len(given.record.sensors)
        self.response_ = Response(self.form).fit(given) if self.form else None
        left = [self._split(bridged(run, m), np.zeros(0, dtype=int))[1] for run in given.runs]
        if self.response_:
            for run, own in zip(given.runs, left, strict=True):
                own[np.isnan(run[:, m:]).any(1)] = np.nan
        if np.isnan(np.concatenate(left)).all(0).any():
            raise DataError("A target has readings in only one block of the record.")
        self.remainders_ = [[] for _ in self.remainders]
        for fits, way in zip(self.remainders_, self.remainders, strict=True):
            with suppress(DataError):
                fits += [
                    way.clone().fit([run[:, j] for run in left], given.purpose.horizon) for j in range(m)
                ]
        shared = self.response_.parameters if self.response_ else 0
        self.needs_ = [max((fit.needs_ for fit in fits), default=0) for fits in self.remainders_]
        self.parameters_ = [shared + sum(fit.parameters_ for fit in fits) for fits in self.remainders_]
        return self

    def predict(self, run: np.ndarray, origins: np.ndarray, leads: np.ndarray) -> np.ndarray:
        response, left = self._split(run, origins[:, None] + leads)
        forecasts = np.full((len(self.remainders), *leads.shape, self.targets_), np.nan)
        for k, fits in enumerate(self.remainders_):
            for j, fit in enumerate(fits):
                forecasts[k, ..., j] = fit.predict(left[:, j], origins, np.ascontiguousarray(leads))
                first = np.append(np.isfinite(left[:, j]), True).argmax()
                # A running total has no zero until a reading sets it.
                has_none = np.where(origins > first, origins - first < fit.needs_, self.form == "sum")
                forecasts[k, has_none, :, j] = np.nan
        forecasts += response[origins[:, None] + leads]
        return np.exp(forecasts.clip(max=_LARGEST_LOG)) if self.logarithm else forecasts

    def retain(self, is_used: np.ndarray) -> None:
        self.remainders = list(compress(self.remainders, is_used))
        self.remainders_ = list(compress(self.remainders_, is_used))
        self.needs_ = list(compress(self.needs_, is_used))
        self.parameters_ = list(compress(self.parameters_, is_used))

    def _split(self, run: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The response [T, m], at the readings and the `wanted` rows only, and the remainder [T, m]."""
        targets = run[:, : self.targets_]
        if self.logarithm:
            targets = np.log(np.where(targets > 0, targets, np.nan))
        response = np.zeros_like(targets)
        is_needed = np.isfinite(targets).any(1)
        is_needed[wanted] = True
        if self.response_ and len(rows := np.flatnonzero(is_needed)):
            response[rows] = self.response_(run[:, self.targets_ :], rows)
        return response, targets - response
