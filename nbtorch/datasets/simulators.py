"""Seeded simulators of two parts of a thermal power plant.

They stand in for the private case studies of A. Muñoz San Roque's thesis (1996), and keep their variables,
sampling and events. Their numbers are plausible, but describe no real plant.

An event changes nothing before it starts, so two calls that differ only in `event` show its exact effect.
"""

from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np
import pandas as pd

from nbtorch.data.columns import as_names
from nbtorch.datasets.base import Dataset, Labelled
from nbtorch.errors import ConfigError, check_choice, check_count

CONDENSER_EVENTS = ("leak", "trip", "cold_water")
CHEMISTRY_EVENTS = ("air_leak",)
SECOND_HALF = (0.5, 1.0)

_LEAST_LOAD = 180.0
_FULL_LOAD = 350.0

Events = str | Sequence[str] | None


def condenser(
    days: int = 8,
    seed: int = 0,
    event: Events = None,
    during: Sequence[float] = SECOND_HALF,
    start: str = "2025-06-02",
) -> pd.DataFrame:
    """A condenser, each minute: `load` (MW), `water_temperature` (°C) and `vacuum` (mbar absolute).

    The vacuum is the saturation pressure at the cooling water's temperature plus a rise that follows the
    load. Its noise grows with both.

    Args:
        days: The length of the record.
        seed: The same seed gives the same record.
        event: Any of `leak` (air gets in: a fault of the condenser), `trip` (the turbine loses its load: a
            fault elsewhere) and `cold_water` (12 °C colder: new, but healthy).
        during: When the events start and end, as shares of the record.
        start: The time of the first row.
    """
    random, index = _record(days, seed, start, "min")
    rows = len(index)
    leak, trip, cold_water = _switches(event, CONDENSER_EVENTS, rows, during)
    load = _schedule(random, index, hold=90, ramp=12) * (1 - trip)
    daily = np.sin(2 * np.pi * (np.arange(rows) / 1440 - 0.4))
    water = 25 + 2 * daily + 2 * np.tanh(_wander(random, rows, 120)) - 12 * _lagged(cold_water, 20)
    vacuum = _saturation_pressure(water + 3 + 14 * load / _FULL_LOAD)
    vacuum += 0.6 * (vacuum / 70) ** 2 * _wander(random, rows, 1)
    # A trip dumps steam past the turbine, and the pressure surges until the boiler has backed off.
    vacuum += 6 * _lagged(leak, 15) + 60 * np.maximum(trip - _lagged(trip, 40), 0)
    return pd.DataFrame(
        {
            "load": load + 0.3 * random.normal(size=rows),
            "water_temperature": water + 0.02 * random.normal(size=rows),
            "vacuum": vacuum,
        },
        index=index,
    )


def cold_end(
    days: int = 8,
    seed: int = 0,
    event: Events = None,
    during: Sequence[float] = SECOND_HALF,
    start: str = "2025-06-02",
) -> pd.DataFrame:
    """The `condenser` with its neighbours, to try a plant of several components on.

    It adds three temperatures (°C), none with a fault of its own: `outlet_temperature` of the cooling water,
    `hotwell_temperature`, which follows the vacuum, and `feedwater_temperature` after the first heater.
    """
    frame = condenser(days, seed, event, during, start)
    noise = np.random.default_rng([seed, 1]).normal(size=(len(frame), 3)).T
    load = frame["load"] / _FULL_LOAD
    frame["outlet_temperature"] = frame["water_temperature"] + 10 * load + 0.08 * noise[0]
    frame["hotwell_temperature"] = _saturation_temperature(frame["vacuum"].to_numpy()) - 0.5 + 0.1 * noise[1]
    frame["feedwater_temperature"] = 0.4 * frame["hotwell_temperature"] + 30 + 35 * load + 0.2 * noise[2]
    return frame


def water_chemistry(
    days: int = 21,
    seed: int = 0,
    event: Events = None,
    during: Sequence[float] = SECOND_HALF,
    start: str = "2025-06-02",
) -> pd.DataFrame:
    """Water chemistry, every 15 minutes: `load` (MW), `steam_conductivity` and `conductivity` (µS/cm).

    The condensate's conductivity depends on its own lags 1 and 2 and, inversely, on lags 2 and 3 of the load.
    The steam's follows it a sample later: an effect, and so an irrelevant input.

    Args:
        days: The length of the record.
        seed: The same seed gives the same record.
        event: `air_leak` raises the conductivity, which decays slowly once the leak is sealed.
        during: When the event starts and ends, as shares of the record.
        start: The time of the first row.
    """
    from scipy.signal import lfilter

    random, index = _record(days, seed, start, "15min")
    rows = len(index)
    (air_leak,) = _switches(event, CHEMISTRY_EVENTS, rows, during)
    load = _schedule(random, index, hold=6, ramp=0.7) + 3 * random.normal(size=rows)
    # Less steam dilutes the same ingress of impurities less.
    excess = _FULL_LOAD / load - 1
    drive = lfilter([0, 0, 0.017, 0.013], [1], excess) + 0.0015 * (1 + excess) * random.normal(size=rows)
    drive += 0.05 * np.maximum(air_leak, _lagged(air_leak, 20))
    rise = lfilter([1], [1, -0.45, -0.25], drive)
    steam = 0.2 + lfilter([0, 0.6], [1], rise) + 0.004 * random.normal(size=rows)
    return pd.DataFrame({"load": load, "steam_conductivity": steam, "conductivity": 0.26 + rise}, index=index)


def acting(rows: int, during: Sequence[float] = SECOND_HALF) -> np.ndarray:
    """True at the rows of a simulated record where its events act."""
    if len(during) != 2 or not 0 <= during[0] < during[1] <= 1:
        raise ConfigError(f"during takes two rising shares of the record, such as (0.5, 1), not {during!r}.")
    position = np.arange(rows)
    return (position >= round(during[0] * rows)) & (position < round(during[1] * rows))


class _Simulated(Dataset):
    """Healthy days to train on, then further days, with other random numbers, in which an event may act."""

    simulate: ClassVar[Callable[..., pd.DataFrame]]
    faults: ClassVar[tuple[str, ...]]
    new_days: ClassVar[int]

    def __init__(self, days: int, seed: int = 0, event: Events = None) -> None:
        self.days = days
        self.seed = seed
        self.event = event

    def training(self) -> pd.DataFrame:
        return type(self).simulate(self.days, self.seed)

    def new_data(self) -> pd.DataFrame:
        return self._later(self.event)

    def tests(self) -> dict[str, Labelled]:
        frames = {"normal": self._later(None)} | {fault: self._later(fault) for fault in self.faults}
        return {
            name: Labelled(frame, pd.Series(acting(len(frame)) & (name != "normal"), index=frame.index))
            for name, frame in frames.items()
        }

    def _later(self, event: Events) -> pd.DataFrame:
        end = self.training().index[0] + pd.Timedelta(days=self.days)
        return type(self).simulate(self.new_days, self.seed + 1, event, start=str(end))


class Condenser(_Simulated):
    """The simulated `condenser`. Its new data are two days, with any event in the second."""

    simulate = condenser
    faults = ("leak",)
    new_days = 2


class ColdEnd(_Simulated):
    """The simulated `cold_end`. Its new data are two days, with any event in the second."""

    simulate = cold_end
    faults = ("leak",)
    new_days = 2


class WaterChemistry(_Simulated):
    """The simulated `water_chemistry`. Its new data are six days, with any event in the last three."""

    simulate = water_chemistry
    faults = CHEMISTRY_EVENTS
    new_days = 6


def _record(days: int, seed: int, start: str, period: str) -> tuple[np.random.Generator, pd.DatetimeIndex]:
    check_count("days", days)
    check_count("seed", seed, least=0)
    rows = pd.Timedelta(days=days) // pd.Timedelta(pd.tseries.frequencies.to_offset(period))
    return np.random.default_rng(seed), pd.date_range(start, periods=rows, freq=period, name="time")


def _switches(event: Events, known: Sequence[str], rows: int, during: Sequence[float]) -> list[np.ndarray]:
    """One series for each known event, which is 1 while the event acts and 0 elsewhere."""
    chosen = as_names(event)
    for name in chosen:
        check_choice("event", name, known)
    return [acting(rows, during) * float(name in chosen) for name in known]


def _schedule(random: np.random.Generator, index: pd.DatetimeIndex, hold: int, ramp: float) -> np.ndarray:
    """A dispatcher's set points, each held for `hold` rows and tending higher by day than by night."""
    hours = index[::hold].hour.to_numpy()
    demand = 0.55 - 0.25 * np.cos(2 * np.pi * (hours - 3) / 24) + 0.35 * random.normal(size=len(hours))
    set_points = np.repeat(demand.clip(0, 1), hold)[: len(index)]
    share = set_points[0] + _lagged(set_points - set_points[0], ramp)
    return _LEAST_LOAD + (_FULL_LOAD - _LEAST_LOAD) * share


def _lagged(signal: np.ndarray, time_constant: float) -> np.ndarray:
    """A first-order lag that starts from zero. The time constant is in rows."""
    from scipy.signal import lfilter

    keep = np.exp(-1 / time_constant)
    return lfilter([1 - keep], [1, -keep], signal)


def _wander(random: np.random.Generator, rows: int, time_constant: float) -> np.ndarray:
    """Autocorrelated noise of variance one."""
    keep = np.exp(-1 / time_constant)
    return _lagged(random.normal(size=rows), time_constant) * np.sqrt((1 + keep) / (1 - keep))


def _saturation_pressure(celsius: np.ndarray) -> np.ndarray:
    """Magnus's formula for water, in mbar."""
    return 6.112 * np.exp(17.62 * celsius / (243.12 + celsius))


def _saturation_temperature(millibar: np.ndarray) -> np.ndarray:
    exponent = np.log(millibar / 6.112)
    return 243.12 * exponent / (17.62 - exponent)
