"""Finds advisories: shifts that came too slowly to be an alarm, or have lasted too long to stay one."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nbtorch.data.runs import seconds_spanned, time_index
from nbtorch.diagnosis.deviation import Deviation
from nbtorch.diagnosis.diagnoser import Diagnoser
from nbtorch.numerics.buckets import ratio
from nbtorch.numerics.roughness import roughness
from nbtorch.results.advisories import ADVISORY_GAP, ROWS_OF_A_TREND, Advisory
from nbtorch.results.events import Event, Length
from nbtorch.results.monitor_facts import MonitorFacts
from nbtorch.results.scored import ScoredRows
from nbtorch.results.sensor_facts import SensorFacts
from nbtorch.results.symptoms import Echo, Jitter, Shift, Stuck, Swing, Symptom
from nbtorch.signals.stuck import FLAT_THROUGHOUT
from nbtorch.wording.tables import advisories_table

_FEWEST_ROWS = 10  # Fewer are a passing margin, and say nothing of a shift.
_RECENT_ROWS = 100  # The present shift is the mean of this many rows, which the slowest chart also takes.
_ROWS_TO_RECOVER = 20  # So many last rows, at under half the shift, show that it has gone.
_RESTLESS = (
    2.0  # Times the usual error. A chart is wary for a while after a fault, though the sensor is calm.
)
_TREND_SHARE = 0.25  # A trend is named if it has made this share of the shift, and stands out of the noise.
_NANOSECONDS_A_DAY = 86_400e9


class _Means(NamedTuple):
    """Over some rows of an advisory: its shift, the root mean square of that, and every column's reading."""

    shift: float
    spread: float
    readings: np.ndarray


class _Line:
    """The least-squares line through points that come a few at a time."""

    def __init__(self) -> None:
        self.count = 0
        self._sums = np.zeros(5)  # The sums of t, t^2, y, t y and y^2.

    def add(self, t: np.ndarray, y: np.ndarray) -> None:
        self.count += len(t)
        self._sums += [t.sum(), t @ t, y.sum(), t @ y, y @ y]

    def root_mean_square(self) -> float:
        return float(np.sqrt(self._sums[-1] / self.count))

    def slope_and_scatter(self) -> tuple[float, float]:
        """The slope, and the standard deviation of the points about the line."""
        t, tt, y, ty, yy = self._sums / self.count
        covariance = ty - t * y
        slope = covariance / (tt - t**2) if tt > t**2 else 0.0
        return float(slope), float(np.sqrt(max(yy - y**2 - slope * covariance, 0.0)))


class _Standing:
    """One sensor's advisory so far.

    Attributes:
        scored: How many rows had been scored up to its last. Others do not count, so a stop does not end it.
        span: The time from its first row to its last, in days or in `ROWS_OF_A_TREND`.
        recent: [rows, 1 + columns] its latest rows: the shift, then every sensor and input.
    """

    def __init__(self, position: int, since: Any, first_row: int, origin: float, columns: int) -> None:
        self.position = position
        self.since = self.until = since
        self.first_row = self.last_row = first_row
        self.scored = 0
        self.span = 0.0
        self.recent = np.empty((0, 1 + columns))
        self.line = _Line()
        self._origin = origin
        self._totals = np.zeros((2, 1 + columns))

    def add(self, moments: np.ndarray, values: np.ndarray) -> None:
        """Take further rows, laid out as `recent`."""
        elapsed = moments - self._origin
        self.line.add(elapsed, values[:, 0])
        self.span = elapsed[-1]
        self._totals += _sums_and_counts(values)
        self.recent = np.vstack([self.recent, values[-_RECENT_ROWS:]])[-_RECENT_ROWS:]

    def means(self, is_recent: bool) -> _Means:
        """The means of its recent rows, or of all."""
        if is_recent:
            means = ratio(*_sums_and_counts(self.recent))
            return _Means(float(means[0]), float(np.sqrt(np.square(self.recent[:, 0]).mean())), means[1:])
        means = ratio(*self._totals)
        return _Means(float(means[0]), self.line.root_mean_square(), means[1:])

    def may_go_on(self, scored: int, run: Any) -> bool:
        """Whether a shift could still belong to it, after so many scored rows and in this run."""
        is_same_run = not isinstance(self.until, tuple) or self.until[0] == run
        return bool(is_same_run and scored - self.scored <= ADVISORY_GAP)


class AdvisoryTracker:
    """Finds each sensor's standing shifts in scored rows, however those are cut into chunks.

    Args:
        about: What is known of the monitor, as in `Detection.about`. The less, the plainer the sentences.
    """

    def __init__(self, about: Mapping[str, Any] | None = None) -> None:
        self._monitor = MonitorFacts.of(about)
        self._diagnoser = Diagnoser([], [], self._monitor)
        self._all: list[_Standing] = []
        self._latest: dict[int, _Standing] = {}
        self._seen = 0
        self._scored = 0
        self._has_times = False
        self._run: Any = None
        self._deviations = np.empty((0, 0))  # The deviations in the latest scored rows.

    def feed(self, rows: ScoredRows) -> None:
        """Take the next rows."""
        index = rows.scores.index
        if not self._seen:
            self._diagnoser = Diagnoser.of(rows, self._monitor)
            self._deviations = np.empty((0, rows.observed.shape[1]))
        runs = (
            index.get_level_values(0).to_numpy() if isinstance(index, pd.MultiIndex) else np.zeros(len(index))
        )
        is_scored = rows.scores["score"].notna().to_numpy()
        scored = self._scored + is_scored.cumsum()
        if rows.standing is not None:
            self._add_shifts(rows, rows.standing.to_numpy(), runs, scored)

        latest = np.flatnonzero(is_scored)[-_ROWS_TO_RECOVER:]
        deviations = rows.observed.iloc[latest].to_numpy() - rows.expected.iloc[latest].to_numpy()
        self._deviations = np.vstack([self._deviations, deviations])[-_ROWS_TO_RECOVER:]
        self._seen += len(index)
        self._run = runs[-1]
        self._scored = int(scored[-1])

    def so_far(self, events: Sequence[Event] = ()) -> list[Advisory]:
        """All advisories: those that still stand first, and the largest of them first.

        An echo is left out if its cause is told already, by an advisory or by one of these `events`.
        """
        found = [
            self._record(one, self._may_go_on(one) and not self._has_recovered(one)) for one in self._all
        ]
        advisories = [advisory for advisory in found if advisory is not None]
        causes = [([one.sensor], one.first_row, one.last_row) for one in advisories if not one.leans_on]
        causes += [(event.sensors, event.first_row, event.last_row) for event in events]

        def is_told(echo: Advisory) -> bool:
            return any(
                echo.leans_on in sensors and first <= echo.last_row and echo.first_row <= last
                for sensors, first, last in causes
            )

        advisories = [advisory for advisory in advisories if not is_told(advisory)]
        return sorted(advisories, key=lambda one: (not one.ongoing, -one.share_of_range, one.first_row))

    def table(self) -> pd.DataFrame:
        """`so_far` as a table."""
        return advisories_table(self.so_far())

    def take(self) -> list[Advisory]:
        """The advisories, for a live feed: one that is over is given once, and then forgotten."""
        found = [self._record(standing, self._may_go_on(standing)) for standing in self._all]
        self._all = [standing for standing in self._all if self._may_go_on(standing)]
        return [advisory for advisory in found if advisory is not None]

    def _add_shifts(self, rows: ScoredRows, shifts: np.ndarray, runs: np.ndarray, scored: np.ndarray) -> None:
        index = rows.scores.index
        times = time_index(index)
        self._has_times = times is not None
        if times is None:
            moments = (self._seen + np.arange(len(index))) / ROWS_OF_A_TREND
        else:
            moments = times.as_unit("ns").asi8 / _NANOSECONDS_A_DAY
        tables = [table.to_numpy(float) for table in (rows.observed, rows.inputs) if table is not None]

        for position in np.flatnonzero(~np.isnan(shifts).all(0)).tolist():
            flagged = np.flatnonzero(~np.isnan(shifts[:, position]))
            apart = (np.diff(scored[flagged]) > ADVISORY_GAP) | (runs[flagged[1:]] != runs[flagged[:-1]])
            for group in np.split(flagged, np.flatnonzero(apart) + 1):
                start = int(group[0])
                end = int(group[-1])
                values = np.column_stack([shifts[group, position], *(table[group] for table in tables)])
                standing = self._latest.get(position)
                if standing is None or not standing.may_go_on(scored[start], runs[start]):
                    columns = values.shape[1] - 1
                    standing = _Standing(position, index[start], self._seen + start, moments[start], columns)
                    self._latest[position] = standing
                    self._all.append(standing)
                standing.add(moments[group], values.clip(-1e100, 1e100))
                standing.until = index[end]
                standing.last_row = self._seen + end
                standing.scored = scored[end]

    def _may_go_on(self, standing: _Standing) -> bool:
        return standing.may_go_on(self._scored, self._run)

    def _has_recovered(self, standing: _Standing) -> bool:
        now = ratio(*_sums_and_counts(np.abs(self._deviations[:, standing.position])))
        then = np.abs(standing.recent[:, 0]).mean()
        return bool(self._scored - standing.scored >= _ROWS_TO_RECOVER and now < then / 2)

    def _record(self, standing: _Standing, is_ongoing: bool) -> Advisory | None:
        """None if the advisory is too brief, or its sensor shows nothing."""
        if standing.line.count < _FEWEST_ROWS:
            return None
        sensor = self._diagnoser.sensors[standing.position]
        means = standing.means(is_ongoing)
        symptom = self._symptom(standing, sensor, means)
        if symptom is None:
            return None
        slope, scatter = standing.line.slope_and_scatter()
        seconds = seconds_spanned(standing.since, standing.until, self._monitor.period)
        return Advisory(
            symptom=symptom,
            ongoing=is_ongoing,
            since=standing.since,
            until=standing.until,
            first_row=standing.first_row,
            last_row=standing.last_row,
            length=Length(standing.last_row - standing.first_row + 1, seconds),
            rows=standing.line.count,
            shift=means.shift,
            trend=slope,
            has_trend=bool(abs(slope) * standing.span > max(_TREND_SHARE * abs(means.shift), scatter)),
            days=float(standing.span) if self._has_times else None,
            share_of_range=means.spread / sensor.span(means.readings[standing.position]),
        )

    def _symptom(self, standing: _Standing, sensor: SensorFacts, means: _Means) -> Symptom | None:
        shifts = standing.recent[:, 0]
        readings = standing.recent[:, 1 + standing.position]
        expected = float(means.readings[standing.position]) - means.shift
        fields: dict[str, Any] = {"sensor": sensor, "position": standing.position, "spread": means.spread}
        if np.ptp(readings) == 0 and len(readings) >= FLAT_THROUGHOUT.repeats_needed(sensor.flat_rows):
            value = float(readings[-1])
            if sensor.is_idle(value, np.abs(shifts).mean()):
                return None
            return Stuck(**fields, size=means.shift, reference=value - float(shifts.mean()), value=value)

        deviation = _deviation(sensor, readings, shifts, means)
        if deviation.is_jitter:
            return Jitter(**fields, size=deviation.jitter, reference=expected, usual=sensor.noise)
        if deviation.is_swing:
            is_calm = np.median(np.abs(shifts)) < _RESTLESS * sensor.error
            return None if is_calm else Swing(**fields, size=means.spread, reference=expected)
        culprit = self._diagnoser.culprit(means.readings, means.shift, standing.position)
        if culprit is None:
            return Shift(**fields, size=means.shift, reference=expected)
        position, size = culprit
        cause = self._diagnoser.sensors[position]
        return Echo(**fields, size=means.shift, reference=expected, cause=cause, cause_size=size)


def _deviation(sensor: SensorFacts, readings: np.ndarray, shifts: np.ndarray, means: _Means) -> Deviation:
    terms = roughness(readings[:, None], shifts[:, None], {0: sensor.turn} if sensor.is_angle else None)
    return Deviation(
        mean=means.shift,
        spread=means.spread,
        jitter=float(np.sqrt(max(terms.mean(), 0))),
        median_jitter=float(np.sqrt(max(np.median(terms), 0))),
        usual_jitter=sensor.noise,
        usual_error=sensor.error,
    )


def _sums_and_counts(values: np.ndarray) -> np.ndarray:
    """The sum of each column, and how many values it has."""
    return np.array([np.nansum(values, 0), (~np.isnan(values)).sum(0)])
