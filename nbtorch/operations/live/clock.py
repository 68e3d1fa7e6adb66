"""From readings as they come to rows on the monitor's clock, as `read_table` makes them from a whole file."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from nbtorch.data.columns import folded
from nbtorch.errors import DataError
from nbtorch.reading.assembly.arrangement import start_of_period
from nbtorch.reading.options import Options
from nbtorch.signals.angles import mean_angle

Row = tuple[pd.Timestamp, dict[str, float]]


class LiveClock:
    """Merges the readings of a period into one row, and holds those of slow tags.

    NaN is an empty cell, and infinity a bad reading, which ends a hold.

    Args:
        columns: The columns of a row.
        memory: Plain values that a bookmark can keep. They are changed in place.
    """

    def __init__(self, columns: list[str], options: Options, memory: dict[str, Any]) -> None:
        self._names = {folded(name): name for name in columns}
        self._period = options.resample
        self._sheet = options.sensors
        self._ages = {name: age * 1e9 for name in columns if (age := options.hold_of(name))}
        self._memory = memory
        memory |= {"open": None, "zone": None, "readings": {}, "held": {}} | memory

    def add(self, time: pd.Timestamp, values: dict[str, float], is_whole_row: bool) -> Iterator[Row]:
        """Take the readings of a line, and yield the rows that are complete with it.

        A row that several lines make is complete when a line of a later one has come.
        """
        memory = self._memory
        if self._period is None and is_whole_row:
            yield time, self._with_held(time.value, values, values) if self._ages else values
            return
        stamp = time.value
        if self._period is not None:
            stamp = int(start_of_period(np.array([stamp // 1000]), self._period, time.tz)[0]) * 1000
        if memory["open"] is not None and stamp < memory["open"]:
            raise DataError(f"The reading of {time} comes after later ones.")
        if memory["open"] not in (None, stamp):
            closed = memory["open"]
            yield from self.close()
            for empty in self._empty_periods(closed, stamp):
                yield pd.Timestamp(empty, tz=time.tz), self._with_held(empty, self._no_readings(), {})
        memory["open"] = stamp
        memory["zone"] = time.tz and str(time.tz)
        for name, value in values.items():
            if not math.isnan(value) and (column := self._names.get(folded(name))):
                memory["readings"].setdefault(column, []).append(value)

    def close(self) -> Iterator[Row]:
        """Yield the row that is still open, if there is one."""
        memory = self._memory
        if (stamp := memory["open"]) is not None:
            readings = memory["readings"]
            memory["readings"] = {}
            memory["open"] = None
            merged = self._no_readings() | {name: self._merged(name, own) for name, own in readings.items()}
            latest = {name: own[-1] for name, own in readings.items()}
            yield pd.Timestamp(stamp, tz=memory["zone"]), self._with_held(stamp, merged, latest)

    def _no_readings(self) -> dict[str, float]:
        return dict.fromkeys(self._names.values(), math.nan)

    def _merged(self, name: str, readings: list[float]) -> float:
        tag = self._sheet.of(name)
        good = list(filter(math.isfinite, readings))
        if tag.kind == "mode" or not good:
            return readings[-1]
        if self._period is None:
            return good[0]
        return mean_angle(good, tag.unit) if tag.kind == "angle" else sum(good) / len(good)

    def _empty_periods(self, after: int, before: int) -> range:
        """Where all tags are held, the clock goes on while they last."""
        if self._period is None or len(self._ages) < len(self._names):
            return range(0)
        length = self._period.value
        return range(
            after + length, after + 1 + int(min(before - after - length, *self._ages.values())), length
        )

    def _with_held(self, stamp: int, values: dict[str, float], latest: dict[str, float]) -> dict[str, float]:
        held = self._memory["held"]
        row = dict(values)
        for name, value in values.items():
            if (age := self._ages.get(column := self._names.get(folded(name), name))) is None:
                continue
            if not math.isnan(value):
                held[column] = [stamp, latest[name]]
            elif column in held and 0 <= stamp - held[column][0] <= age:
                row[name] = held[column][1]
            else:
                row[name] = math.inf  # Missing, and not for the monitor to hold once more.
        return row
