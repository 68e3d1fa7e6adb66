"""Change-only logging and mixed rates: which readings are held, for how long, and on which clock."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from nbtorch.data.runs import describe_duration
from nbtorch.errors import listed
from nbtorch.reading.assembly.arrangement import Arrangement
from nbtorch.reading.capacity import check_rows
from nbtorch.reading.times.dates import SECOND
from nbtorch.reading.values.tally import Tally

_FEWEST_ROWS = 20  # Fewer show no pattern.
_EVEN = 0.2  # A logger that polls jitters by up to this share of a step.
_MOSTLY = 0.8
NEARLY_ALL = 0.95
_READINGS_OF_A_RATE = 10
_READINGS_OF_AN_AGE = 30  # With fewer, the longest wait so far says little about the next.
_OUTAGE = 20  # A silence of all tags that is this many times their longer usual ones.
_MOST_ROWS_PER_READING = 20  # Keeps a burst of readings from setting the clock of a long record.
_ROUND_PERIODS = np.array(
    [*(size * 10.0**power for power in range(-4, 1) for size in (1, 2, 5)), 10, 15, 20, 30]
    + [60 * minutes for minutes in (1, 2, 3, 5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 720, 1440)]
)


@dataclass(frozen=True)
class Holding:
    """How readings are held.

    Attributes:
        ages: For how many seconds, by tag.
        period: The period of the regular clock, in seconds, if the table's own rows are none.
        found: The tags whose age was found from the file.
    """

    ages: dict[str, float] = field(default_factory=dict)
    period: float | None = None
    found: list[str] = field(default_factory=list)

    def remark(self) -> str:
        """What the user should be told of a guess."""
        finite = [self.ages[name] for name in self.found if self.ages[name] < math.inf]
        how_long = f"for up to {describe_duration(max(finite))}" if finite else "until the next"
        if finite and len(finite) < len(self.found):
            how_long += " or, where changes are rare, until the next"
        clock = f", on a clock of {describe_duration(self.period)}" if self.period else ""
        return (
            f"Readings of {listed(self.found, 4)} come slowly or only on change, so each is held {how_long}"
            f"{clock}. To settle it, set data.hold{' and data.resample' if clock else ''}."
        )


def find_holding(
    table: Arrangement,
    logged: Mapping[str, np.ndarray],
    tallies: Mapping[str, Tally],
    given: Mapping[str, float],
) -> Holding:
    """Find from the times of the readings what the `given` ages leave open.

    Args:
        table: The rows of the files, merged where their times are equal.
        logged: The rows of that table in which each sensor has an entry.
    """
    logged = {name: rows for name, rows in logged.items() if len(rows)}
    steps = _waits(table, np.arange(table.rows))
    ages = {name: age for name, age in given.items() if age}
    sparse = {
        name for name, rows in logged.items() if name not in given and _is_sparse(rows, table, tallies[name])
    }
    if table.rows < _FEWEST_ROWS:
        sparse = set()
    if not len(steps) or not (sparse or ages):
        return Holding(ages)
    waits = {name: _waits(table, rows) for name, rows in logged.items()}
    period = _period(table, steps, logged, waits, {*sparse, *ages})
    found = [name for name in logged if name not in given and (period or name in sparse)]
    outage = _OUTAGE * np.quantile(steps, 0.99, method="lower")
    for name in found:
        ages[name] = holding_age(waits[name], _waits(table, logged[name], outage), tallies[name])
    return Holding(ages, period, found)


def _waits(table: Arrangement, rows: np.ndarray, outage: float = math.inf) -> np.ndarray:
    """The seconds from each of these rows to the next, unless a new run or an `outage` comes between."""
    assert table.stamps is not None
    breaks = np.diff(table.stamps) > outage * SECOND if outage < math.inf else None
    if table.runs is not None:
        breaks = (np.diff(table.runs) != 0) | (False if breaks is None else breaks)
    waits = np.diff(table.stamps[rows]) / SECOND
    return waits if breaks is None else waits[np.diff(np.r_[0, np.cumsum(breaks)][rows]) == 0]


def _is_even(waits: np.ndarray) -> bool:
    return len(waits) > 0 and np.mean(np.abs(waits / np.median(waits) - 1) <= _EVEN) >= _MOSTLY


def _is_sparse(rows: np.ndarray, table: Arrangement, tally: Tally) -> bool:
    """Whether empty cells are this tag's habit. A sensor that is dead for a while has them in one piece."""
    if len(rows) == 1:
        return bool(rows[0] < _FEWEST_ROWS)  # Written at the start, and never changed.
    distances = np.diff(rows)
    return bool(np.median(distances) > 1 or (tally.has_deadband and np.mean(distances == 1) < NEARLY_ALL))


def _period(
    table: Arrangement,
    steps: np.ndarray,
    logged: Mapping[str, np.ndarray],
    waits: Mapping[str, np.ndarray],
    held: set[str],
) -> float | None:
    """The period of a regular clock; None if the rows of the table serve as they are."""
    others = [name for name in logged if name not in held]
    if polled := [np.median(waits[name]) for name in others if _is_even(waits[name])]:
        is_off_clock = (
            max(len(logged[name]) for name in others) < table.rows
            and (steps < (1 - _EVEN) * min(polled)).any()
        )
        return _rounded(min(polled), 0.02) if is_off_clock else None
    if others and (_is_even(steps) or max(len(logged[name]) for name in others) >= NEARLY_ALL * table.rows):
        return None
    # A tag that is logged on change shows how often it is looked at by its shorter waits.
    quick = [np.quantile(own, 0.25) for own in waits.values() if len(own) >= _READINGS_OF_A_RATE]
    period = float(np.quantile(quick or [np.median(steps)], 0.5, method="lower"))
    if _is_even(steps) and period < (1 + _EVEN) * np.median(steps):
        has_holes = (steps > 1.5 * period).any()
        return _rounded(period, 0.02) if has_holes else None
    busy = np.minimum(steps, _OUTAGE * np.quantile(steps, 0.99)).sum()
    return _rounded(max(period, busy / (_MOST_ROWS_PER_READING * table.rows)), math.inf)


def _rounded(seconds: float, tolerance: float) -> float:
    distances = np.abs(np.log(_ROUND_PERIODS / seconds))
    is_near = distances.min() <= tolerance and seconds < 2 * _ROUND_PERIODS[-1]
    return float(_ROUND_PERIODS[distances.argmin()] if is_near else round(seconds, 6))


def holding_age(waits: np.ndarray, waits_in_service: np.ndarray, tally: Tally) -> float:
    """Until the next reading is overdue. A setpoint or a state may stand for any time."""
    recur = tally.has_few_values and len(tally.values) <= tally.numbers / 2
    is_state = not tally.numbers or (recur and tally.rises + tally.falls == tally.steps)
    if len(waits) < _READINGS_OF_A_RATE or is_state:
        return math.inf
    if _is_even(waits) and not tally.has_deadband:
        age = 1.5 * float(np.median(waits))
    elif len(waits_in_service) < _READINGS_OF_AN_AGE:
        return math.inf
    else:
        age = 2 * float(waits_in_service.max())
    unit = next((unit for unit in (3600, 60, 1) if age >= 10 * unit), 1e-6)
    return round(float(math.ceil(age / unit) * unit), 6)


def with_empty_periods(table: Arrangement, period: int, age: float) -> tuple[Arrangement, np.ndarray]:
    """The table with rows for periods in which nothing was logged, up to `age` seconds after a reading.

    Returns:
        That table, and where each of the former rows is in it, followed by its length.
    """
    assert table.stamps is not None
    added = np.round(np.diff(table.stamps) / period).astype(np.int64) - 1
    if age < math.inf:
        added = np.minimum(added, round(age * SECOND) // period)
    if table.runs is not None:
        added[np.diff(table.runs) != 0] = 0
    counts = np.r_[np.maximum(added, 0), 0] + 1
    check_rows(int(counts.sum()), "data.hold")
    places = np.r_[0, np.cumsum(counts)]
    former = np.repeat(np.arange(table.rows), counts)
    stamps = table.stamps[former] + (np.arange(len(former)) - places[former]) * period
    runs = None if table.runs is None else table.runs[former]
    labels = None if table.labels is None else table.labels[former]
    return replace(table, rows=len(former), stamps=stamps, runs=runs, labels=labels), places


class Holder:
    """Holds the readings of one tag through consecutive pieces of a table.

    Args:
        entries: The rows in which the tag has an entry. A bad reading is one too, and ends the hold.
    """

    def __init__(self, table: Arrangement, entries: np.ndarray, age: float) -> None:
        self.table = table
        self.entries = entries
        self.age = age
        self.carried = math.nan

    def fill(self, start: int, values: np.ndarray, latest: np.ndarray) -> None:
        """Fill the empty `values` of the rows from `start` on, from the `latest` reading of earlier rows."""
        stamps = self.table.stamps
        runs = self.table.runs
        assert stamps is not None
        if not len(self.entries):
            return
        rows = np.arange(start, start + len(values))
        before = np.searchsorted(self.entries, rows, side="right") - 1
        entry = self.entries[before]
        held = np.where(entry >= start, latest[np.clip(entry - start, 0, len(rows) - 1)], self.carried)
        stands = (before >= 0) & (entry < rows) & (stamps[rows] - stamps[entry] <= self.age * SECOND)
        if runs is not None:
            stands &= runs[rows] == runs[entry]
        self.carried = held[-1]
        values[stands] = held[stands]
