"""The adaptation loop of Muñoz San Roque's thesis (1996): log, drop faults, ask about the unknown, refit."""

import copy
from collections import Counter
from collections.abc import Iterable
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd

from nbtorch.checkpoint import Stored
from nbtorch.data.runs import Tables, as_frame, time_index
from nbtorch.detection.limits.censoring import LEAST_SHARE_OF_A_RATE, Screening
from nbtorch.errors import (
    CheckpointError,
    ConfigError,
    DataError,
    check_count,
    check_positive,
    check_share,
    listed,
    warn,
)
from nbtorch.monitoring.monitor import Monitor
from nbtorch.monitoring.refit import successor
from nbtorch.monitoring.stream import StreamState
from nbtorch.operations.adaptation.change import Change, describe_change
from nbtorch.operations.adaptation.rows import ORDINARY, ORIGINAL, Rows
from nbtorch.operations.adaptation.triage import triage
from nbtorch.signals.modes import with_codes
from nbtorch.training.training import Training

Periods = int | str | Iterable[int]

_LOGS_REMEMBERED = 1000


class Adaptation(Stored):
    """Keeps a monitor up to date, on a store of healthy rows that never outgrows its capacity.

    Args:
        capacity: The most rows kept to refit on.
        original_share: The share of it to which the original rows have a right. Less follows ageing closer.
        stretch: Rows are kept or given up in unbroken stretches of this many, for lags and charts.
        shortest: The fewest unknown rows that make a period worth asking about. Fewer are just dropped.
        drift_limit: The shift from the first model that draws a warning, in deviations of its residual.

    Attributes:
        monitor_: The current monitor.
        first_: The monitor that it all began with, which never changes.

    Example:
        `adaptation = Adaptation().start(monitor, normal).log(march)`, then look at `adaptation.pending`, and
        `monitor, change = adaptation.approve(1).refit()`.
    """

    first_step = "start(monitor, normal)"

    monitor_: Monitor
    first_: Monitor
    lineage_: list[str]
    kept_: Rows
    waiting_: Rows
    periods_: dict[int, float]
    period_count_: int
    serial_: int
    logs_: list[tuple[int, int, int]]
    fates_: dict[str, int]
    judged_: int
    censored_: int
    stream_: StreamState | None
    zone_: str | None

    def __init__(
        self,
        capacity: int = 100_000,
        *,
        original_share: float = 0.25,
        stretch: int = 500,
        shortest: int = 10,
        drift_limit: float = 0.5,
    ) -> None:
        check_count("stretch", stretch)
        check_count("capacity", capacity, least=4 * stretch)
        check_share("original_share", original_share)
        check_count("shortest", shortest)
        check_positive("drift_limit", drift_limit)
        self.capacity = capacity
        self.original_share = original_share
        self.stretch = stretch
        self.shortest = shortest
        self.drift_limit = drift_limit

    def start(self, monitor: Monitor, normal: Tables) -> Self:
        """Begin with a fitted monitor and its training data, which a checkpoint does not hold."""
        frame = with_codes(as_frame(normal), monitor.modes)
        monitor.check(frame)
        scored = monitor.stream().extend(frame)
        runs = scored.scores["state"].to_numpy() != "stopped"
        if (share := scored.scores["state"].isin(["fault", "unknown"]).mean()) > 0.5:
            raise DataError(
                f"The monitor finds {share:.0%} of these rows faulty or unknown. "
                "Give the data it was trained on."
            )
        # Copies, here and below, because `fit` and `calibrate` change the caller's monitor in place.
        self.monitor_ = copy.copy(monitor)
        self.first_ = copy.copy(monitor)
        self.lineage_ = [monitor.fingerprint_]
        self.periods_ = {}
        self.period_count_ = 0
        self.serial_ = 0
        self.logs_ = []
        self.fates_ = {}
        self.judged_ = 0
        self.censored_ = 0
        self.stream_ = None
        self.zone_ = None
        rows = Rows.of(frame, monitor.columns_, scored.starts, 0)
        rows.groups_[:] = ORIGINAL
        self.kept_ = rows[:0]
        self.waiting_ = rows[:0]
        self._remember(rows)
        self._keep(rows[runs])
        return self

    def use(self, monitor: Monitor) -> Self:
        """Go on with a recalibrated monitor, or go back to an earlier one. The kept rows stay."""
        self._check_fitted()
        if monitor.fingerprint_ not in self.lineage_:
            raise CheckpointError(
                "This store belongs to another monitor. Give that one, or start a new store."
            )
        if (monitor.fingerprint_, repr(monitor.rule_)) != (
            self.monitor_.fingerprint_,
            repr(self.monitor_.rule_),
        ):
            self.stream_ = None
        self.monitor_ = copy.copy(monitor)
        return self

    def log(self, data: Tables, trusted: bool = False) -> Self:
        """Score new data: keep the normal rows, drop the faulty, and let unknown periods wait in `pending`.

        Args:
            data: Rows that were logged before are passed over, so a growing file may be given again.
            trusted: You vouch that all of it is healthy, whatever the monitor says, as after an overhaul.
        """
        self._check_fitted()
        frame = with_codes(as_frame(data), self.monitor_.modes)
        self.monitor_.check(frame)
        times = time_index(frame.index)
        if times is None and self.monitor_.clock.period is not None:
            raise DataError("The monitor was trained on data with times, and these have none. Set data.time.")
        stream = self.monitor_.stream(resume=self.stream_)
        scored = stream.extend(frame)
        starts = scored.starts | (np.arange(len(frame)) == 0) & (self.stream_ is None)
        rows = Rows.of(frame, self.monitor_.columns_, starts, self.serial_)
        fresh = self._is_fresh(rows, trusted)
        if trusted:
            learned = fresh & (scored.scores["state"].to_numpy() != "stopped")
            self.period_count_ += 1
            rows.groups_[:] = self.period_count_
            self.waiting_ = self.waiting_[~np.isin(self.waiting_.keys(), rows.keys())]
            self.periods_ = {n: share for n, share in self.periods_.items() if n in self.waiting_.groups_}
            fates = {"approved": learned.sum()}
        else:
            found = triage(scored, fresh, self.shortest)
            for positions in found.periods:
                self.period_count_ += 1
                rows.groups_[positions] = self.period_count_
                self.periods_[self.period_count_] = float(scored.scores["exceeds"].iloc[positions].mean())
            self.waiting_ += rows[rows.groups_ > 0]
            learned = found.healthy
            self.judged_ += int((found.healthy | found.faulty).sum())
            self.censored_ += int(scored.scores["exceeds"][found.faulty].sum())
            fates = {
                "healthy": learned.sum(),
                "faulty": found.faulty.sum(),
                "unknown": (rows.groups_ > 0).sum(),
            }
        self._count(**fates, unjudged=fresh.sum() - sum(fates.values()), repeated=(~fresh).sum())
        self._keep(rows[learned])
        self._remember(rows)
        if times is not None:  # Without times, nothing says that the next table follows this one.
            self.stream_ = stream.state()
            self.zone_ = _zone_name(times)
        return self

    @property
    def pending(self) -> pd.DataFrame:
        """The periods that wait: `start`, `end`, `rows`, the share that `exceeds`, and a `description`."""
        self._check_fitted()
        learned = pd.DataFrame(self.kept_.values_, columns=self.monitor_.columns_).agg(["min", "max"])
        periods = []
        for number, exceeds in self.periods_.items():
            rows = self.waiting_[self.waiting_.groups_ == number]
            start = self._moment(rows.labels_[0])
            end = self._moment(rows.labels_[-1])
            values = pd.DataFrame(rows.values_, columns=self.monitor_.columns_)
            news = _what_is_new(values[self.monitor_.inputs_ or self.monitor_.sensors_], learned)
            if unseen := [
                name for name, own in self.monitor_.modes.items() if set(values[name].dropna()) - set(own)
            ]:
                news = f"New mode of {listed(unseen)}."
            periods.append((start, end, len(rows), round(exceeds, 3), news))
        index = pd.Index(list(self.periods_), name="period")
        return pd.DataFrame(periods, index, ["start", "end", "rows", "exceeds", "description"])

    @property
    def unlearned(self) -> int:
        """How many rows have been accepted since the last fit."""
        return self.fates_.get("healthy", 0) + self.fates_.get("approved", 0)

    def approve(self, periods: Periods) -> Self:
        """Declare pending periods healthy, by their numbers or `"all"`. The next refit learns them."""
        rows = self._take(periods)
        self._count(approved=len(rows))
        self._keep(rows)
        return self

    def reject(self, periods: Periods) -> Self:
        """Discard pending periods, such as a trip or a fault elsewhere in the plant."""
        self._count(rejected=len(self._take(periods)))
        return self

    def refit(self, training: Training | None = None) -> tuple[Monitor, Change]:
        """Fit and calibrate a new monitor on the kept rows. The previous one is left as it is.

        Returns:
            The new monitor, which is also `monitor_` from now on, and the note of what changed.
        """
        self._check_fitted()
        previous = self.monitor_
        if (self.kept_.groups_ == ORIGINAL).all():
            raise DataError("There is nothing new to learn. Log healthy data, or approve a pending period.")
        # Baselines learn their wander from the order of time. An approved period would pass for wander there.
        is_in_order = previous.observer_.follows_baselines and self.kept_.groups_.max() <= ORDINARY
        rows = self.kept_ if is_in_order else self.kept_.interleaved()
        table = rows.table(previous.columns_, previous.clock.period, self.zone_)
        screened = float(np.mean(self.kept_.groups_ == ORDINARY))
        screening = Screening(self.censored_ / max(self.judged_, 1), screened, len(self.lineage_))
        changes = {"training": training or previous.training, "region": self._uncensored_region(screened)}
        monitor = successor(previous, table, screening, **changes)
        monitors = {"first": self.first_, "previous": previous, "new": monitor}
        change = describe_change(monitors, self.kept_, self.fates_, len(self.lineage_), self.drift_limit)
        self.monitor_ = copy.copy(monitor)
        self.lineage_ = [*self.lineage_, monitor.fingerprint_]
        self.fates_ = {}
        self.stream_ = None
        for warning in filter(None, (change.drift_warning(), change.alarm_warning())):
            warn(warning)
        return monitor, change

    def _uncensored_region(self, screened: float) -> Any:
        """The `screened` rows have lost their rarest. To cut those again would shrink the region."""
        region = self.first_.observer_.region
        if region is None:
            return None
        return region.clone(unknown_rate=region.unknown_rate * max(1 - screened, LEAST_SHARE_OF_A_RATE))

    def _keep(self, rows: Rows) -> None:
        rows = self.kept_ + rows
        original = rows[rows.groups_ == ORIGINAL]
        later = rows[rows.groups_ != ORIGINAL]
        sensors = len(self.monitor_.sensors_)
        inputs = len(self.monitor_.inputs_)
        conditions = slice(sensors, sensors + inputs) if inputs else slice(sensors)
        room = max(int(self.capacity * self.original_share), self.capacity - len(later))
        original = original.thinned(room, self.stretch, conditions, ageing=0.0)
        later = later.thinned(
            self.capacity - len(original), self.stretch, conditions, ageing=1 / self.capacity
        )
        self.kept_ = original + later
        self._count(thinned=len(rows) - len(self.kept_))

    def _take(self, periods: Any) -> Rows:
        self._check_fitted()
        if isinstance(periods, str) or not isinstance(periods, Iterable):
            periods = list(self.periods_) if periods == "all" else [periods]
        numbers = list(periods)
        for number in numbers:
            if isinstance(number, bool) or number not in list(self.periods_):
                waiting = ", ".join(map(str, self.periods_)) or "none"
                raise ConfigError(f"No period {number!r} is pending. These are: {waiting}.")
        chosen = np.isin(self.waiting_.groups_, numbers)
        rows = self.waiting_[chosen]
        self.waiting_ = self.waiting_[~chosen]
        self.periods_ = {number: share for number, share in self.periods_.items() if number not in numbers}
        return rows

    def _remember(self, rows: Rows) -> None:
        span = int(rows.labels_[0]), int(rows.labels_[-1]), int(rows[-1:].keys()[0])
        self.logs_ = [*self.logs_, span][-_LOGS_REMEMBERED:]
        self.serial_ = int(rows.serials_[-1])

    def _is_fresh(self, rows: Rows, trusted: bool) -> np.ndarray:
        keys = rows.keys()
        seen = np.isin(keys, self.kept_.keys())
        if not trusted:
            seen |= np.isin(keys, self.waiting_.keys())
            # Dropped rows have left no trace, but a table that holds the last row of a log repeats that log.
            repeated = np.isin([key for *_, key in self.logs_], keys)
            for first, last, key in compress(self.logs_, repeated):
                labels = rows.labels_[: np.argmax(keys == key) + 1]
                seen[: len(labels)] |= (first <= labels) & (labels <= last)
        return ~seen

    def _count(self, **fates: int) -> None:
        self.fates_ = dict(Counter(self.fates_) + Counter({fate: int(rows) for fate, rows in fates.items()}))

    def _moment(self, label: int) -> pd.Timestamp | int:
        return int(label) if self.monitor_.clock.period is None else pd.Timestamp(label, tz=self.zone_)


def _what_is_new(values: pd.DataFrame, learned: pd.DataFrame) -> str:
    low = learned.loc["min", values.columns]
    high = learned.loc["max", values.columns]
    outside = ((values < low) | (values > high)).mean().sort_values(ascending=False, kind="stable")
    names = outside.index[outside > 0.1]
    spans = "; ".join(
        f"{name} {values[name].min():.4g} to {values[name].max():.4g} "
        f"(learned: {low[name]:.4g} to {high[name]:.4g})"
        for name in (names if len(names) else outside.index)[:3]
    )
    return f"{'New range' if len(names) else 'Rare combination'}: {spans}."


def _zone_name(times: pd.DatetimeIndex) -> str | None:
    """Times are shown in UTC if their zone, such as one of dateutil's, has no name to store."""
    try:
        return pd.Timestamp(0, tz=times.tz and str(times.tz)).tz and str(times.tz)
    except (KeyError, ValueError, OSError):
        return "UTC"
