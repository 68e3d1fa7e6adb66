"""Fault patterns: events that a user has labelled, and the matching of later events to them.

An event's signature comes from the residuals z [T, m] of its alarmed rows, in healthy deviations. Each
sensor's is rescaled to the logarithm of its size, so that which sensors move matters more than how far:

    size = max(log rms(z), 0)        u = size * z / rms(z)

    levels = mean u u'        which sensors move with or against each other
    swings = cov u            the same, without any lasting offset
    steps  = mean du du'      the same for the changes from row to row, which tells noise from a drift
    shift  = mean u / |size|  how much of it all is a lasting offset, and which way

    similarity = mean cosine of (size, levels, swings, steps) * (1 - |difference of the shifts|^2 / 2)

A fault looks different as it develops, so an event has several signatures: of the whole, its later half,
and ever longer beginnings. Two events are as similar as the best pair of them.
"""

import zlib
from typing import Any, Self

import numpy as np
import pandas as pd

from nbtorch.checkpoint import Stored
from nbtorch.data.runs import Tables, time_index
from nbtorch.errors import ConfigError, DataError, check_share, listed, nearest
from nbtorch.monitoring.monitor import Monitor
from nbtorch.monitoring.result import Detection
from nbtorch.parts import Part
from nbtorch.results.scored import ScoredRows

NEW = "new"

_MOST_ROWS = 2000
_MOST_SENSORS = 64
_FIRST_ROWS_KEPT = 10
_FIRST_ROWS_MATCHED = 40
_STAGE_ROWS = 20  # About the fewest that give a signature.
_STAGED_ROWS = 200  # Later stages are like the later half.
_SMALLEST_DEVIATION = 1e-12


class Signature(Part):
    """An event's `forms_` [4, k, k], each of length one, and `shift_` [k], on the k `sensors_` it moves."""

    sensors_: np.ndarray
    forms_: np.ndarray
    shift_: np.ndarray

    def fit(self, residuals: np.ndarray) -> Self:
        """Take the `residuals` [T, m], in healthy deviations, NaN where missing."""
        present = np.isfinite(residuals)
        residuals = np.where(present, residuals, 0)
        rms = np.sqrt(np.square(residuals).sum(0) / np.maximum(present.sum(0), 1)) + _SMALLEST_DEVIATION
        # A slight fault, which only a slow chart saw, still has its strongest sensors.
        size = np.log(rms) - min(0, np.log(rms.max()) - 0.1)
        self.sensors_ = np.argsort(-size)[: min(int((size > 0).sum()), _MOST_SENSORS)]
        size, scaled = size[self.sensors_], (residuals * size / rms)[:, self.sensors_]
        products = [rows.T @ rows for rows in (scaled, scaled - scaled.mean(0), np.diff(scaled, axis=0))]
        self.forms_ = np.stack([_unit(form) for form in (np.diag(size), *products)])
        self.shift_ = scaled.mean(0) / np.linalg.norm(size)
        return self

    def similarity(self, other: "Signature") -> float:
        """How alike two patterns are, from 0 (nothing in common) to 1."""
        _, mine, theirs = np.intersect1d(
            self.sensors_, other.sensors_, assume_unique=True, return_indices=True
        )
        cosines = (self.forms_[:, mine[:, None], mine] * other.forms_[:, theirs[:, None], theirs]).sum((1, 2))
        # A single row has no swings or steps.
        comparable = self.forms_.any((1, 2)) & other.forms_.any((1, 2))
        lengths = self.shift_ @ self.shift_ + other.shift_ @ other.shift_
        agreement = 1 - lengths / 2 + self.shift_[mine] @ other.shift_[theirs]
        return float(np.clip(cosines[comparable].mean() * agreement, 0, 1))


class Patterns(Stored):
    """A store of labelled events, which names later events after the one they resemble most.

    Args:
        threshold: An event less similar than this to every labelled one is `new`.

    Example:
        >>> import nbtorch
        >>> from nbtorch.datasets.simulators import condenser
        >>> monitor = nbtorch.Monitor("pca").fit(condenser(days=2))
        >>> march = condenser(days=1, seed=1, event="leak")
        >>> april = condenser(days=1, seed=2, event="leak")
        >>> patterns = nbtorch.Patterns().add("air leak", monitor, march, event="all")
        >>> patterns.match(monitor.detect(april))["pattern"].iloc[-1]
        'air leak'
    """

    def __init__(self, threshold: float = 0.7) -> None:
        check_share("threshold", threshold)
        self.threshold = threshold
        self.examples_: list[dict[str, Any]] = []
        self.model_ = ""
        self.sensors_: list[str] = []
        self.deviation_ = np.empty(0)

    @property
    def examples(self) -> pd.DataFrame:
        """A row for each labelled event: `label`, `start`, `end`, `rows` in alarm, and its main `sensors`."""
        return pd.DataFrame(self.examples_, columns=["label", "start", "end", "rows", "sensors"])

    def add(  # noqa: PLR0913 (released arguments)
        self,
        label: str,
        monitor: Monitor,
        data: Tables,
        *,
        event: int | str | None = None,
        start: Any = None,
        end: Any = None,
    ) -> Self:
        """Label an event. A label may have many examples; labelling the same event again renames it.

        Args:
            label: What it was, in your words.
            monitor: The monitor that saw it.
            data: A table that holds it.
            event: Its number among the table's events, or `"all"`. Needless if there is only one.
            start: Or the alarms from this time on; in a table without times, from this row.
            end: And up to this one.
        """
        label = str(label).strip()
        if label.casefold() in ("", NEW):
            raise ConfigError(f"A label needs some text, and {NEW!r} is what an unmatched event is called.")
        self.check(monitor)
        result = monitor.detect(data)
        alarms = _chosen_alarms(result, event, start, end)
        if not self.examples_:
            self.model_ = monitor.summary_["model"]
            self.sensors_ = monitor.sensors_
            self.deviation_ = np.fmax(_deviations(monitor), _SMALLEST_DEVIATION)
        residuals = self._residuals(result, alarms)
        signatures = _signatures(residuals, _FIRST_ROWS_KEPT) + _stages(residuals)
        labels = result.scores.index.get_level_values(-1)
        example = {
            "label": label,
            "start": str(labels[alarms[0]]),
            "end": str(labels[alarms[-1]]),
            "rows": len(alarms),
            "sensors": [self.sensors_[sensor] for sensor in signatures[0].sensors_[:3]],
            "checksum": zlib.crc32(result.observed.iloc[alarms].to_numpy().tobytes()),
            "signatures": signatures,
        }
        self.examples_ = [*(e for e in self.examples_ if e["checksum"] != example["checksum"]), example]
        return self

    def remove(self, label: str) -> Self:
        """Forget every example of a label."""
        if label not in (labels := [example["label"] for example in self.examples_]):
            raise ConfigError(f"No event is labelled {label!r}. {nearest(label, labels) if labels else ''}")
        self.examples_ = [example for example in self.examples_ if example["label"] != label]
        return self

    def match(self, rows: ScoredRows, events: pd.DataFrame | None = None) -> pd.DataFrame:
        """Name each event's `pattern` (or `new`), and give the `nearest` label with its `similarity`.

        Args:
            rows: What `Monitor.detect` returned.
            events: Their `first_row` and `last_row` are positions in `rows`. By default, its own events.
        """
        if events is None:
            if not isinstance(rows, Detection):
                raise ConfigError("Only the result of Monitor.detect knows its own events. Pass events.")
            events = rows.events
        self._check_sensors(list(rows.observed.columns))
        alarms = np.flatnonzero(rows.scores["alarm"])
        found = []
        for first, last in zip(events["first_row"], events["last_row"], strict=True):
            within = alarms[np.searchsorted(alarms, first) : np.searchsorted(alarms, last, side="right")]
            similarity = 0.0
            label = None
            if len(within) and self.examples_:
                own = _signatures(self._residuals(rows, within), _FIRST_ROWS_MATCHED)
                best = [
                    max(a.similarity(b) for a in own for b in example["signatures"])
                    for example in self.examples_
                ]
                similarity = max(best)
                label = self.examples_[int(np.argmax(best))]["label"]
            pattern = label if similarity >= self.threshold else NEW
            found.append((pattern, round(similarity, 3), label if similarity > 0 else None))
        table = pd.DataFrame(found, events.index, ["pattern", "similarity", "nearest"], dtype=object)
        return table.astype({"similarity": float})

    def check(self, monitor: Monitor) -> None:
        """Raise a `DataError` unless `monitor` has the sensors and the kind of model of the examples."""
        monitor.scorer()  # Refuses a monitor that is not fitted.
        self._check_sensors(monitor.sensors_)
        if self.examples_ and monitor.summary_["model"] != self.model_:
            raise DataError(
                f"These patterns are the residuals of a {self.model_}, and do not apply to a "
                f"{monitor.summary_['model']}. Label the events again, into a new store."
            )

    def _check_sensors(self, sensors: list[str]) -> None:
        if self.examples_ and (differing := sorted(set(sensors) ^ set(self.sensors_))):
            raise DataError(
                f"The patterns and the monitor differ in the sensors {listed(differing)}. "
                "Label the events again, into a new store."
            )

    def _residuals(self, rows: ScoredRows, positions: np.ndarray) -> np.ndarray:
        observed = rows.observed.iloc[positions[:_MOST_ROWS]]
        expected = rows.expected.iloc[positions[:_MOST_ROWS]]
        return ((observed - expected)[self.sensors_].to_numpy() / self.deviation_).clip(-1e100, 1e100)


def _deviations(monitor: Monitor) -> np.ndarray:
    """The healthy error of each sensor. An angle may be two features, whose variances add. Shape: [m]."""
    deviations = monitor.observer_.deviation_
    signals = monitor.signals_
    return (deviations if signals is None else signals.summed(deviations[None] ** 2)[0].sqrt()).numpy()


def _signatures(residuals: np.ndarray, shortest: int) -> list[Signature]:
    rows = len(residuals)
    beginnings = [residuals[: shortest << power] for power in range(((rows - 1) // shortest).bit_length())]
    later_half = [residuals[rows // 2 :]] if rows > shortest else []
    return [Signature().fit(part) for part in (residuals, *later_half, *beginnings)]


def _stages(residuals: np.ndarray) -> list[Signature]:
    """The signatures of short stretches, one after another. A later event may begin at any such stage."""
    starts = range(_STAGE_ROWS // 2, min(len(residuals) - _STAGE_ROWS, _STAGED_ROWS), _STAGE_ROWS // 2)
    return [Signature().fit(residuals[start : start + _STAGE_ROWS]) for start in starts]


def _chosen_alarms(result: Detection, event: int | str | None, start: Any, end: Any) -> np.ndarray:
    events = result.events
    chosen = result.scores["alarm"].to_numpy().copy()
    if start is not None or end is not None:
        if event is not None:
            raise ConfigError("Choose the event by its number or by start and end, not both.")
        chosen &= _between(result.scores.index, start, end)
    elif len(events) and event != "all":
        number = 0 if event is None and len(events) == 1 else event
        if isinstance(number, bool) or number not in list(events.index):
            longest = events.nlargest(5, "rows").sort_index().itertuples()
            raise ConfigError(
                f"Choose one of the events 0 to {len(events) - 1} with event=N, or with start and end. The "
                f"longest: {'; '.join(f'{e.Index} from {e.start} to {e.end}' for e in longest)}."
            )
        chosen[: events.at[number, "first_row"]] = chosen[events.at[number, "last_row"] + 1 :] = False
    if not chosen.any():
        raise DataError("The monitor raises no alarm in these rows, so there is no event to label.")
    return np.flatnonzero(chosen)


def _between(index: pd.Index, start: Any, end: Any) -> np.ndarray:
    """Select rows as pandas slices an index, so that `end="2025-03-02"` takes in that whole day."""
    times = time_index(index)
    labels = index.get_level_values(-1) if times is None else times
    try:
        if times is None:
            start = None if start is None else int(start)
            end = None if end is None else int(end)
        else:
            pd.to_datetime(
                [str(edge) for edge in (start, end) if edge is not None], format="ISO8601", utc=True
            )
        return labels.isin(pd.Series(0, labels).sort_index().loc[start:end].index)
    except (KeyError, TypeError, ValueError):
        form = "row numbers" if times is None else f"times such as {times[0].isoformat()}"
        raise ConfigError(f"start and end must be {form}, not {start!r} and {end!r}.") from None


def _unit(matrix: np.ndarray) -> np.ndarray:
    return (matrix / (np.linalg.norm(matrix) or 1)).astype(np.float32)
