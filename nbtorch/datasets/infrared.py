"""A simulated infrared scan of a landscape, with growing fires, spikes and cooling objects."""

from itertools import pairwise

import numpy as np
import pandas as pd

from nbtorch.datasets.base import Dataset, Labelled
from nbtorch.errors import ConfigError, check_count

EVENTS = ("fire", "spike", "cooling")
EVENT_SCANS = 12
_SETTLING_SCANS = 30


def event_shape(event: str, scans: int = EVENT_SCANS) -> np.ndarray:
    """The course of an event, with a peak of 1: a fire grows, and a cooling object appears and fades."""
    ramp = np.arange(1, scans + 1) / scans
    return {"fire": ramp, "spike": (ramp == ramp[0]).astype(float), "cooling": ramp[::-1]}[event]


def infrared_scan(  # noqa: PLR0913 (released arguments)
    scans: int = 600,
    ranges: int = 24,
    azimuths: int = 32,
    *,
    fires: int = 0,
    spikes: int = 0,
    cooling: int = 0,
    strength: float = 20.0,
    seed: int = 0,
    start: str = "2025-07-01",
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate one scan a minute. The seed changes the noise and the events, never the landscape.

    The nearest third of the ranges is rock, which drifts slowly. The next is forest, which flickers. The
    farthest is a ridge that switches between sun and shade, and so is bimodal.

    Args:
        scans: Rows.
        ranges: Cells along each line of sight.
        azimuths: Lines of sight.
        fires: How many fires there are. Each event has a cell of its own.
        spikes: How many spikes.
        cooling: How many cooling objects.
        strength: The peak of an event, in deviations of its cell's noise from one scan to the next.
        seed: The same seed gives the same record.
        start: The time of the first scan.

    Returns:
        The temperatures, with a column such as `r03_a17` for each cell; and the events, with their
        `event`, `cell`, `start` and `end`.
    """
    for option, count in {"scans": scans, "ranges": ranges, "azimuths": azimuths}.items():
        check_count(option, count)
    for option, count in {"fires": fires, "spikes": spikes, "cooling": cooling, "seed": seed}.items():
        check_count(option, count, least=0)
    kinds = np.repeat(EVENTS, [fires, spikes, cooling])
    cells = ranges * azimuths
    if len(kinds) > cells or (len(kinds) and scans < _SETTLING_SCANS + EVENT_SCANS):
        raise ConfigError(
            f"{len(kinds)} events need as many cells and at least {_SETTLING_SCANS + EVENT_SCANS} scans, but "
            f"there are {cells} cells and {scans} scans. Ask for fewer events or a larger scan."
        )

    random = np.random.default_rng(seed)
    terrain = np.repeat(3 * np.arange(ranges) // ranges, azimuths)
    memory = np.array([0.974, 0.8, 0.0])[terrain]
    values = random.normal(size=(200 + scans, cells))
    for before, scan in pairwise(values):
        scan += np.where(terrain == 2, 1.8 / 0.7 * np.tanh(1.5 * 0.7 * before), memory * before)
    values = values[200:]

    names = [f"r{r:02}_a{a:02}" for r in range(ranges) for a in range(azimuths)]
    index = pd.date_range(start, periods=scans, freq="min", name="time")
    firsts = np.linspace(_SETTLING_SCANS, scans - EVENT_SCANS, len(kinds) + 2)[1:-1].astype(int)
    events = []
    for kind, first, cell in zip(random.permutation(kinds), firsts, random.permutation(cells), strict=False):
        shape = np.trim_zeros(event_shape(kind))
        values[first : first + len(shape), cell] += strength * shape
        events.append((str(kind), names[cell], index[first], index[first + len(shape) - 1]))

    landscape = np.random.default_rng(0)
    level = np.array([31.0, 22.0, 26.0])[terrain] + landscape.normal(size=cells)
    noise = np.array([0.1, 0.3, 0.2])[terrain] * landscape.uniform(0.8, 1.25, size=cells)
    table = pd.DataFrame(level + noise * values, index=index, columns=names)
    return table, pd.DataFrame(events, columns=["event", "cell", "start", "end"])


class InfraredScan(Dataset):
    """`infrared_scan` as a data set: healthy scans, then 300 more that hold the events."""

    def __init__(  # noqa: PLR0913 (released arguments)
        self,
        scans: int = 1500,
        ranges: int = 24,
        azimuths: int = 32,
        fires: int = 3,
        spikes: int = 3,
        cooling: int = 3,
        strength: float = 20.0,
        seed: int = 0,
    ) -> None:
        check_count("scans", scans)
        check_count("seed", seed, least=0)
        self.scans = scans
        self.size = (ranges, azimuths)
        self.strength = strength
        self.seed = seed
        self.fires = fires
        self.spikes = spikes
        self.cooling = cooling

    def training(self) -> pd.DataFrame:
        return infrared_scan(self.scans, *self.size, seed=self.seed)[0]

    def new_data(self) -> pd.DataFrame:
        return self.tests()["scan"].frame

    def tests(self) -> dict[str, Labelled]:
        """Only fires count as faults; an alarm on a spike or a cooling object is false."""
        table, events = infrared_scan(
            300,
            *self.size,
            fires=self.fires,
            spikes=self.spikes,
            cooling=self.cooling,
            strength=self.strength,
            seed=self.seed + 1,
            start=str(pd.Timestamp("2025-07-01") + pd.Timedelta(minutes=self.scans)),
        )
        burning = pd.Series(False, index=table.index)
        for fire in events[events.event == "fire"].itertuples():
            burning[fire.start : fire.end] = True
        return {"scan": Labelled(table, burning)}
