"""From the numbers of the files to the signals of the plant: averaged by kind, held, and cut to periods."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from nbtorch.errors import DataError
from nbtorch.reading.assembly.arrangement import Arrangement, Keys
from nbtorch.reading.assembly.column_profile import ColumnProfiles
from nbtorch.reading.assembly.gathering import RowBlock
from nbtorch.reading.assembly.holding import NEARLY_ALL, Holder, Holding, find_holding, with_empty_periods
from nbtorch.reading.assembly.stretches import Stretch
from nbtorch.reading.times.periods import check_kept, kept_rows, parted_at_cuts
from nbtorch.signals.angles import full_turn, wrapped
from nbtorch.signals.modes import mode_code
from nbtorch.signals.sheet import Sheet


class Interpretation:
    """Plans the table from the survey, and then makes it from the numbers as they are gathered.

    Attributes:
        sheet: What is stated or guessed of each sensor.
        gathered: Where the rows of the files go.
        width: How many columns are gathered: the sensors, and then helpers for some of their means.
        period: The period of the regular clock, if there is one.
        index: The index of the finished table.
        cuts: The time of each row that follows an excluded period, in nanoseconds.
    """

    def __init__(self, keys: Keys, profiles: ColumnProfiles) -> None:
        self.options = keys.options
        self.report = keys.report
        self.profiles = profiles
        as_written = keys.arrange(None)
        self.sensors = profiles.sensors(as_written.newest_first)
        holding = self._holding(as_written)
        self.period = self.options.resample
        if as_written.stamps is None:
            self.period = self.options.without("resample").resample
        if self.period is None and holding.period is not None:
            self.period = pd.Timedelta(microseconds=round(holding.period * 1e6))
        self.gathered = as_written if self.period is None else keys.arrange(self.period)
        self.merge = "mean" if self.period is not None else self.options.repeated or "first"
        ages = {name: age for name, age in holding.ages.items() if self._outlasts_a_period(age)}
        if found := [name for name in holding.found if name in ages]:
            told = Holding(ages, None if self.options.resample else holding.period, found)
            self.report.remarks["held"] = told.remark()
        self.sheet = Sheet({name: replace(profiles.tag(name), hold=ages.get(name)) for name in self.sensors})
        self._plan_means(as_written, ages)
        self._plan_rows(ages)
        self._plan_periods()

    def _outlasts_a_period(self, age: float) -> bool:
        return self.period is None or age >= self.period.total_seconds()

    def _holding(self, table: Arrangement) -> Holding:
        options = self.options
        profiles = self.profiles
        sensors = profiles.needed(self.sensors)
        given = {name: age for name in sensors if (age := options.hold_of(name)) is not None}
        if table.stamps is None:
            if any((options.hold or {}).values()):  # Not to hold needs no times.
                raise DataError("data.hold needs times, and none were found. Name them with data.time.")
            return Holding()
        is_full = all(profiles.tallies[name].entries >= NEARLY_ALL * table.rows for name in sensors)
        if (is_full and not any(given.values())) or (len(given) == len(sensors) and "hold" in options.soft):
            return Holding({name: age for name, age in given.items() if age})
        logged = {name: self._entries(name, table) for name in sensors}
        return find_holding(table, logged, profiles.tallies, given)

    def _entries(self, name: str, table: Arrangement) -> np.ndarray:
        """The rows of `table` in which a sensor has an entry."""
        has_entry = np.zeros(table.rows + 1, dtype=bool)  # The last is for rows that have no place.
        has_entry[table.places[self.profiles.entries(name)]] = True
        return np.flatnonzero(has_entry[:-1])

    def _plan_means(self, as_written: Arrangement, ages: dict[str, float]) -> None:
        """Angles are averaged by their sines and cosines. A mode, and what is held, is the last entry."""
        self._position = {name: at for at, name in enumerate(self.sensors)}
        self._cosines: dict[str, int] = {}
        self._latest: dict[str, int] = {}
        self._last_entries: dict[str, np.ndarray] = {}
        self.width = len(self.sensors)
        for name, tag in self.sheet.items() if self.merge == "mean" else ():
            tally = self.profiles.tallies[name]
            if tag.kind == "angle" and tally.high - tally.low > full_turn(tag.unit) / 2:
                self._cosines[name] = self.width
                self.width = self.width + 1
            if name in ages and tag.kind != "mode":
                self._latest[name] = self.width
                self.width = self.width + 1
            if name in ages or tag.kind == "mode":
                rows = self.profiles.entries(name)
                rows = rows[np.argsort(as_written.places[rows], kind="stable")]
                is_last = np.diff(self.gathered.places[rows], append=-2) != 0
                self._last_entries[name] = np.sort(rows[is_last])

    def _plan_rows(self, ages: dict[str, float]) -> None:
        """Where a tag is not held, its silence is a gap. Where all are, the clock goes on while they last."""
        self._table = self.gathered
        self._places = None
        live = [name for name in self.profiles.needed(self.sensors) if self.profiles.tallies[name].entries]
        if self.period is not None and live and all(name in ages for name in live):
            length = self.period // pd.Timedelta(microseconds=1)
            age = min(ages[name] for name in live)
            self._table, self._places = with_empty_periods(self.gathered, length, age)
        self._holders = {}
        for name, age in ages.items():
            entries = self._entries(name, self.gathered)
            self._holders[name] = Holder(
                self._table, entries if self._places is None else self._places[entries], age
            )

    def _plan_periods(self) -> None:
        options = self.options
        self.index = self._table.index(0, self._table.rows)
        self._kept = None
        self.cuts = []
        self._done = 0
        if options.start is None and options.end is None and not options.exclude:
            return
        kept = kept_rows(self.index, options.start, options.end, options.exclude)
        check_kept(self.index, kept, options.exclude)
        self.report.roles["periods"] = f"{int(kept.sum()):,} of {len(kept):,} rows kept"
        follows_cut = np.diff(np.flatnonzero(kept), prepend=kept.argmax()) > 1
        self.index = self.index[kept]
        self._kept = kept
        if self._table.runs is not None:
            follows_cut[1:] &= np.diff(self._table.runs[kept]) == 0
        if self._table.stamps is None:
            self.index = parted_at_cuts(self.index, follows_cut)
        else:
            self.cuts = (self._table.stamps[kept][follows_cut] * 1000).tolist()

    def numbers(self, stretch: Stretch, offset: int) -> tuple[np.ndarray, np.ndarray]:
        """The gathered columns that a stretch fills, and its values for them. `offset` is its first row."""
        kept = [at for at, name in enumerate(stretch.names) if name in self._position]
        columns = [self._position[stretch.names[at]] for at in kept]
        values = stretch.values if len(kept) == len(stretch.names) else stretch.values[:, kept]
        helpers = []
        for column, at in enumerate(kept):
            name = stretch.names[at]
            own = stretch.columns[at]
            is_mode = self.sheet[name].kind == "mode"
            if own.words is not None and is_mode:
                values[:, column] = own.modes()
            elif own.flags is not None and self.profiles.tallies[name].is_flag:
                values[:, column] = own.flags
            if name in self._last_entries:
                rows = self._last_entries[name]
                latest = np.full(len(values), np.nan)
                rows = rows[slice(*np.searchsorted(rows, [offset, offset + len(values)]))] - offset
                latest[rows] = values[rows, column]
                if is_mode:
                    values[:, column] = latest
                else:
                    columns.append(self._latest[name])
                    helpers.append(latest)
            if name in self._cosines:
                radians = values[:, column] * (2 * math.pi / full_turn(self.sheet[name].unit))
                columns.append(self._cosines[name])
                helpers.append(np.cos(radians))
                values = values.copy()  # A stretch that is held in memory may be asked for again.
                values[:, column] = np.sin(radians)
        return np.array(columns, dtype=int), np.column_stack([values, *helpers]) if helpers else values

    def pieces(
        self, block: RowBlock, most_rows: int | None
    ) -> Iterator[tuple[pd.DataFrame, np.ndarray | None]]:
        """The finished rows of a block, and their labels."""
        for name, cosine in self._cosines.items():
            at = self._position[name]
            turn = full_turn(self.sheet[name].unit)
            mean = np.round(
                np.arctan2(block.values[:, at], block.values[:, cosine]) * turn / (2 * math.pi), 9
            )
            block.values[:, at] = wrapped(mean, turn) if self.profiles.tallies[name].low < 0 else mean % turn
        first = block.start
        stop = block.start + len(block.values)
        places = None if self._places is None else self._places[first:stop]
        if self._places is not None:
            first = self._places[first]
            stop = self._places[stop]
        for start in range(first, stop, most_rows or stop - first):
            rows = slice(start, min(start + (most_rows or stop), stop))
            if places is None:
                values = block.values[rows.start - first : rows.stop - first]
            else:
                inside = slice(*np.searchsorted(places, [rows.start, rows.stop]))
                values = np.full((rows.stop - start, self.width), np.nan, order="F")
                values[places[inside] - start] = block.values[inside]
            for name, holder in self._holders.items():
                at = self._position[name]
                holder.fill(start, values[:, at], values[:, self._latest.get(name, at)])
            kept = slice(None) if self._kept is None else self._kept[rows]
            if len(values := values[kept, : len(self.sensors)]):
                labels = self._table.labels
                yield (
                    self._frame(values),
                    None if labels is None else self._table.label_values[labels[rows][kept]],
                )

    def _frame(self, values: np.ndarray) -> pd.DataFrame:
        index = self.index[self._done : self._done + len(values)]
        self._done += len(values)
        frame = pd.DataFrame(values, index, self.sensors, copy=False)
        for name in self.sheet.named("mode"):
            if written := self.profiles.tallies[name].modes:
                names = {mode_code(mode): mode for mode in reversed(written)}
                rows, codes = pd.factorize(frame[name])
                frame[name] = pd.Categorical.from_codes(
                    rows, [names.get(code, f"{code:.15g}") for code in codes]
                )
        return frame
