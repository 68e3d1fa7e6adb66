"""Inputs that are read off the clock: the time of day, the day of the week and the time of year."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd

from nbtorch.data.columns import as_names
from nbtorch.errors import ConfigError, DataError, check_choice, warn
from nbtorch.forecasting.timeline import Aligned
from nbtorch.parts import Part

_SECONDS = {"day": 86400, "week": 7 * 86400, "year": 365.25 * 86400}
_FEWEST_CYCLES = {"day": 7, "week": 6, "year": 1.9}
_HARMONICS = {"day": 4, "year": 2}
_WEEKDAYS = ("tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


class Calendar(Part):
    """Calendar features in local time, so that a morning peak stays put when the clocks change.

    Args:
        cycles: Any of `day`, `week` and `year`. `auto` takes those that the record repeats often enough and
            that show in the targets.
        timezone: Where the process is. None takes the zone of the times. Times without a zone count as local.

    Attributes:
        cycles_: The cycles in use.
        names_: The features.
    """

    cycles_: list[str]
    names_: list[str]
    period_: float
    timezone_: str | None

    def __init__(self, cycles: str | Sequence[str] | None = "auto", timezone: str | None = None) -> None:
        self.cycles = cycles
        self.timezone = timezone
        for cycle in [] if cycles == "auto" else as_names(cycles or None):
            check_choice("calendar", cycle, _SECONDS)
        try:
            pd.Timestamp(0, tz=timezone)
        except (KeyError, ValueError, TypeError, OSError) as error:
            raise ConfigError(
                f"{timezone!r} is no time zone. Write it like Europe/Paris or UTC+01:00."
            ) from error

    def fit(self, runs: list[Aligned], n_targets: int, period: float | None) -> Self:
        """Choose the cycles for runs that are sampled every `period` seconds."""
        self.cycles_ = [] if self.cycles == "auto" else as_names(self.cycles or None)
        self.names_ = []
        self.period_ = period or 0.0
        self.timezone_ = self.timezone
        if period is None:
            if self.cycles_:
                raise ConfigError(
                    "Calendar features need times. Name their column in data.time, or leave calendar out."
                )
            return self
        if self.timezone is None and (zone := runs[0].index.tz) is not None:
            self.timezone_ = str(zone)
        if too_fast := [cycle for cycle in self.cycles_ if _SECONDS[cycle] < 2 * period]:
            raise ConfigError(f"The rows are too far apart to show a {too_fast[0]}. Take it out of calendar.")
        if self.cycles == "auto":
            length = period * sum(len(run.index) for run in runs)
            possible = (
                c for c, seconds in _SECONDS.items() if 3 * period <= seconds <= length / _FEWEST_CYCLES[c]
            )
            self.cycles_ = [cycle for cycle in possible if self._shows(cycle, runs, n_targets)]
        self.names_ = [name for cycle in self.cycles_ for name in self._features(cycle, runs[0].index[:1])]
        return self

    @property
    def season(self) -> int | None:
        """The steps in the cycle that a seasonal-naive forecast should repeat: a week, a day or a year."""
        cycle = next((cycle for cycle in ("week", "day", "year") if cycle in self.cycles_), None)
        return None if cycle is None else round(_SECONDS[cycle] / self.period_)

    @property
    def lengths(self) -> list[int]:
        """The steps in each cycle."""
        return [round(_SECONDS[cycle] / self.period_) for cycle in self.cycles_]

    def __call__(self, index: pd.Index) -> np.ndarray:
        """The features [T, len(names_)]."""
        if not self.cycles_:
            return np.empty((len(index), 0))
        if not isinstance(index, pd.DatetimeIndex):
            raise DataError(
                "This forecaster reads the calendar, so the data need times. Name them in data.time."
            )
        if index.tz is not None and self.timezone_ is None:
            warn(f"The training data had no time zone, so these times are taken as local in {index.tz}.")
        return np.column_stack([f for cycle in self.cycles_ for f in self._features(cycle, index).values()])

    def _features(self, cycle: str, times: pd.DatetimeIndex) -> dict[str, np.ndarray]:
        if times.tz is not None:
            times = times.tz_convert(self.timezone_ or times.tz).tz_localize(None)
        if cycle == "week":
            weekday = times.day_of_week
            return {f"calendar:{name}": 1.0 * (weekday == day) for day, name in enumerate(_WEEKDAYS, 1)}
        phase = np.asarray((times - times.normalize()) / pd.Timedelta(days=1))
        if cycle == "year":
            phase = np.asarray((times.day_of_year - 1 + phase) / (365 + times.is_leap_year))
        harmonics = max(1, min(_HARMONICS[cycle], (round(_SECONDS[cycle] / self.period_) - 1) // 2))
        return {
            f"calendar:{cycle}_{wave.__name__}{k}": wave(2 * np.pi * k * phase)
            for k in range(1, harmonics + 1)
            for wave in (np.sin, np.cos)
        }

    def _shows(self, cycle: str, runs: list[Aligned], n_targets: int) -> bool:
        """Whether the cycle helps a linear model to predict a target some way into the cycle."""
        lead = max(1, round(min(_SECONDS[cycle] / 12, _SECONDS["week"]) / self.period_))
        pieces = []
        for run in runs:
            rows = np.arange(2 * lead, len(run.index), lead)
            features = np.column_stack(list(self._features(cycle, run.index[rows]).values()))
            pieces.append(np.hstack([*(run.values[rows - k * lead] for k in range(3)), features]))
        table = np.concatenate(pieces)
        table = table[np.isfinite(table).all(1)]
        if len(table) < table.shape[1] + 2:
            return False
        table = (table - table.mean(0)) / (table.std(0) + 1e-300)
        targets = table[:, :n_targets]
        count = features.shape[1]
        without = (
            np.square(
                targets - table[:, n_targets:-count] @ np.linalg.lstsq(table[:, n_targets:-count], targets)[0]
            ).mean(0)
            + 1e-12
        )
        within = (
            np.square(
                targets - table[:, n_targets:] @ np.linalg.lstsq(table[:, n_targets:], targets)[0]
            ).mean(0)
            + 1e-12
        )
        # About the 99.9 % point of chi-squared.
        return bool(((len(table) - table.shape[1]) * np.log(without / within)).max() > 2 * count + 11)
