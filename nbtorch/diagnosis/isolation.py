"""Which sensors are at fault together, and what each should read by the others alone.

A model's expected value leans on the other sensors, and is wrong where those are. So the mean readings of an
event are checked against the healthy covariance: the sensor that fits the rest worst is set aside, again and
again, until those left agree. With the precision matrix P of the standardised columns x,

    misfit_i = (P x)_i / sqrt(P_ii)
    E[x_F | the rest] = x_F - P_FF^-1 (P x)_F
"""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from nbtorch.results.sensor_facts import SensorFacts

MISFIT = 5.0
"""A sensor this far from the rest, in deviations of one row, is off. Healthy ones reach three or four."""

_CLEARLY_BETTER = 4.0  # In squared deviations: what it takes to overrule the model.
_CLOSE = 0.9  # With a lower correlation, a relative hides under four fifths of a fault that both have.
_MOST_RELATIVES = 4  # Such as the mean, least and most of a signal, and a second probe.
_MOST_TAKEN_BACK = 5  # Only the first choices were made with much else still in the way.


class Isolation:
    """The healthy covariance of the sensors, then the inputs."""

    def __init__(
        self, columns: Sequence[SensorFacts], precision: Sequence[Sequence[float]], judged: int
    ) -> None:
        self._mean = np.array([column.mean for column in columns])
        self._deviation = np.array([np.nan if column.is_angle else column.deviation for column in columns])
        self._deviation[self._deviation == 0] = np.nan
        self._bounds = np.array([column.bounds() for column in columns]).T
        self._precision = np.array(precision)
        self._judged = judged

    def suspects(self, readings: np.ndarray, known: Iterable[int], likely: int) -> list[int]:
        """The `known` faulty sensors, then the fewest others whose mean `readings` spoil the agreement.

        The model's `likely` one is among them, unless the fault of another clearly explains its misfit.
        """
        scaled, absent = self._scaled(readings)
        is_far = ((readings < self._bounds[0]) | (readings > self._bounds[1]))[: self._judged]
        certain = list(dict.fromkeys([*known, *np.flatnonzero(is_far).tolist()]))
        trusting = self._search(scaled, [*absent, *certain], [likely])
        if (
            likely in certain
            or likely in absent
            or self._misfits(scaled, [*absent, *certain])[likely] < MISFIT
        ):
            return list(dict.fromkeys([*certain, likely, *trusting]))
        free = self._search(scaled, [*absent, *certain], [])
        costs = [self._cost(scaled, [*absent, *certain, *found]) for found in (trusting, free)]
        return certain + (free if costs[1] < costs[0] - _CLEARLY_BETTER else trusting)

    def shared_fault(self, readings: np.ndarray, named: Iterable[int]) -> list[int]:
        """The close relatives that are off together, though none is alone, as each explains the other.

        They include one of the `named` sensors, and without them all the rest agree. Empty if there are none.
        """
        scaled, absent = self._scaled(readings)
        if self._misfits(scaled, absent).max() > MISFIT:
            return []
        groups = [
            group for group in self._relatives if set(group) & set(named) and not set(group) & set(absent)
        ]
        best = min([[], *groups], key=lambda group: self._cost(scaled, absent + group))
        return best if self._misfits(scaled, absent + best).max() <= MISFIT else []

    def misfits(self, readings: np.ndarray) -> np.ndarray:
        """How far each sensor's mean reading is from what all the others say, in deviations of one row."""
        return self._misfits(*self._scaled(readings))

    def twin(self, readings: np.ndarray, sensor: int, suspects: list[int]) -> int | None:
        """Another sensor whose fault would explain the readings just as well as this suspect's does."""
        scaled, absent = self._scaled(readings)
        others = [*absent, *(suspect for suspect in suspects if suspect != sensor)]
        misfits = self._misfits(scaled, others)
        if not misfits[sensor] > MISFIT:
            return None
        misfits[sensor], own = 0.0, misfits[sensor]
        # A misfit is what setting the sensor aside takes off the distance.
        return int(misfits.argmax()) if misfits.max() ** 2 > own**2 - _CLEARLY_BETTER else None

    def expected(self, readings: np.ndarray, sensor: int, suspects: Iterable[int]) -> tuple[float, float]:
        """What a sensor should read, leaning on no suspect, and the healthy error of that. NaN if unknown."""
        scaled, absent = self._scaled(readings)
        aside = [sensor, *({*suspects, *absent} - {sensor})]
        scaled[aside] = 0.0
        covariance = np.linalg.inv(self._precision[np.ix_(aside, aside)])[0]
        unit = self._deviation[sensor]
        mean = self._mean[sensor] - unit * covariance @ (self._precision[aside] @ scaled)
        return float(mean), float(unit * np.sqrt(covariance[0]))

    def _search(self, scaled: np.ndarray, aside: list[int], first: list[int]) -> list[int]:
        """Set aside the worst misfit until none is left, then take back those that fit after all."""
        found = [sensor for sensor in first if sensor not in aside]
        while (misfits := self._misfits(scaled, aside + found)).max() > MISFIT:
            found.append(int(misfits.argmax()))
        for sensor in found[:_MOST_TAKEN_BACK]:
            others = [other for other in found if other != sensor]
            if others and self._misfits(scaled, aside + others)[sensor] < MISFIT:
                found = others
        return found

    @cached_property
    def _relatives(self) -> list[list[int]]:
        """Each sensor with its closest relative, with its two closest, and so on, while they are close."""
        correlation = np.abs(np.linalg.inv(self._precision))[: self._judged, : self._judged]
        groups = set()
        for closeness in correlation:
            closest = np.argsort(-closeness)[:_MOST_RELATIVES]
            close = closest[closeness[closest] > _CLOSE].tolist()
            groups |= {tuple(sorted(close[:size])) for size in range(2, len(close) + 1)}
        return [list(group) for group in sorted(groups)]

    def _without(self, scaled: np.ndarray, aside: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, P x and the diagonal of P, for the precision of the columns that are not set aside."""
        aside = sorted(set(aside))
        scaled = scaled.copy()
        scaled[aside] = 0.0
        links = self._precision[aside]
        solved = np.linalg.solve(links[:, aside], links)
        diagonal = self._precision.diagonal() - (links * solved).sum(0)
        diagonal[aside] = np.inf
        return scaled, self._precision @ scaled - links.T @ (solved @ scaled), diagonal

    def _misfits(self, scaled: np.ndarray, aside: list[int]) -> np.ndarray:
        _, pull, diagonal = self._without(scaled, aside)
        return (np.abs(pull) / np.sqrt(diagonal.clip(min=1e-12)))[: self._judged]

    def _cost(self, scaled: np.ndarray, aside: list[int]) -> float:
        """The squared Mahalanobis distance of the rest, and a price for each column that is set aside."""
        scaled, pull, _ = self._without(scaled, aside)
        return float(scaled @ pull) + MISFIT**2 * len(set(aside))

    def _scaled(self, readings: np.ndarray) -> tuple[np.ndarray, list[int]]:
        scaled = (readings - self._mean) / self._deviation
        return np.nan_to_num(scaled).clip(-1e100, 1e100), np.flatnonzero(np.isnan(scaled)).tolist()
