"""A plant: a tree of components, each watched by the monitors of its relations."""

import copy
import hashlib
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
import yaml

from nbtorch.checkpoint import Stored
from nbtorch.data.columns import locate, locate_trained
from nbtorch.data.runs import Clock, Tables, as_frame, to_seconds
from nbtorch.detection.rules import Persistence
from nbtorch.errors import ConfigError, NbtorchError, NbtorchWarning, check_share, warn
from nbtorch.files import safe_name
from nbtorch.models.base import NormalModel
from nbtorch.monitoring.about import as_one
from nbtorch.monitoring.false_alarms import FALSE_ALARM_TARGETS, check_new_target
from nbtorch.monitoring.monitor import Monitor
from nbtorch.monitoring.result import Detection
from nbtorch.monitoring.stream import StreamState, warn_of_dead_sensors, warn_of_silence
from nbtorch.operations.plant.components import Diagnosis, Relation, read_components
from nbtorch.operations.plant.review import PlantReview
from nbtorch.operations.plant.stream import PlantRows, PlantStream
from nbtorch.parts import build, resolve
from nbtorch.reading.options import reading_of_all
from nbtorch.training.training import Training
from nbtorch.wording.tables import advisories_table, events_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plant(Stored):
    """Says which component of a plant is at fault, and whether the fault began in it or arrived from outside.

    Args:
        components: By name. Each is a mapping with `relations`, further `components`, or both. A relation
            holds the options of a `Monitor`, at least `target`, and may have a `name`. Its model is
            `normal_behaviour` if it has `inputs`, and otherwise the default monitor's.
        name: The plant's name, for the report.
        false_alarm_rate: For the whole plant. The relations share it equally, unless they set their own.
        shared: Options for every relation that does not set them itself, such as `running`.
        training: How and where the models are optimised.

    Attributes:
        monitors_: The fitted monitor of each relation, by name.
        columns_: Every column that detection needs.
        summary_: Plain facts about the fit.

    Example:
        >>> import nbtorch
        >>> from nbtorch.datasets.simulators import condenser
        >>> relation = {"target": "vacuum", "inputs": ["load", "water_temperature"], "model": "pca"}
        >>> plant = nbtorch.Plant({"condenser": {"relations": [relation]}}).fit(condenser(days=2))
        >>> list(plant.monitors_)
        ['condenser: vacuum']
    """

    usage = (
        "A plant is for detect, watch, calibrate and evaluate. For the other commands, train a relation "
        "alone, or save it from the plant's monitors_."
    )

    monitors_: dict[str, Monitor]
    columns_: list[str]
    summary_: dict[str, Any]
    fingerprint_: str

    def __init__(
        self,
        components: Mapping[str, Any],
        *,
        name: str = "plant",
        false_alarm_rate: float = 0.01,
        shared: Mapping[str, Any] | None = None,
        training: Training | None = None,
    ) -> None:
        check_share("false_alarm_rate", false_alarm_rate)
        if not isinstance(shared, Mapping | None):
            raise ConfigError(f"shared takes options of a monitor, such as `{{rule: 5}}`, not {shared!r}.")
        self.components = components
        self.name = str(name)
        self.false_alarm_rate = false_alarm_rate
        self.shared = shared
        self.training = training
        self._paths, self._relations = read_components(components)
        for relation in self._relations:
            with _about(relation):
                self._new_monitor(relation)

    @classmethod
    def from_yaml(cls, path: str | os.PathLike[str], **changes: Any) -> Self:
        """The unfitted plant that a file describes. Its keys are the constructor's, and `changes` prevail."""
        try:
            with Path(path).expanduser().open("rb") as file:
                description = yaml.load(file, _UniqueKeyLoader)
        except (OSError, yaml.YAMLError) as error:
            raise ConfigError(f"Cannot read the plant {path}: {error}") from error
        if not isinstance(description, dict):
            raise ConfigError(
                f"{path} must hold `components:`, with the plant's components by name below it."
            )
        return build(cls, description | changes)

    @property
    def clock(self) -> Clock:
        """How the training data were sampled."""
        return next(iter(self._monitors().values())).clock

    @property
    def reading_(self) -> dict[str, Any]:
        """How the training data were read, for `read_table(path, like=plant)`."""
        return reading_of_all(self._monitors().values())

    def fit(self, normal: Tables, progress: Callable[[str], None] | None = None) -> Self:
        """Fit every relation on healthy data. `progress` is called with each one's name as it begins."""
        frame = as_frame(normal)
        monitors = {}
        positions = {}
        for relation in self._relations:  # So that a mistake in the last is found before the first is fitted.
            with _about(relation):
                monitors[relation.name] = monitor = self._new_monitor(relation)
                positions[relation.name] = sorted(set(locate(monitor.named_columns(), frame.columns)))
        for relation in self._relations:
            if progress is not None:
                progress(relation.name)
            with _about(relation):
                monitors[relation.name].fit(frame.iloc[:, positions[relation.name]])
        self.monitors_ = monitors
        self.columns_ = list(dict.fromkeys(name for own in monitors.values() for name in own.columns_))
        prints = [(name, monitor.fingerprint_) for name, monitor in monitors.items()]
        self.fingerprint_ = hashlib.sha256(repr(prints).encode()).hexdigest()[:16]
        self._summarise()
        return self

    def calibrate(
        self,
        false_alarm_rate: float | None = None,
        *,
        time_between_false_alarms: str | int | None = None,
        normal: Tables | None = None,
        rule: Persistence | Mapping[str, int] | int | None = None,
    ) -> Self:
        """Set new limits without retraining, as `Monitor.calibrate` does.

        The rate or the time is the whole plant's. A relation that sets its own, or its own rule, keeps that.
        """
        check_new_target(false_alarm_rate, between := time_between_false_alarms)
        monitors = {name: copy.copy(own) for name, own in self._monitors().items()}
        each = {
            "false_alarm_rate": false_alarm_rate and false_alarm_rate / len(monitors),
            "time_between_false_alarms": between and _times(len(monitors), between),
            "rule": rule,
        }
        asked = {option: value for option, value in each.items() if value is not None}
        frame = None if normal is None else as_frame(normal)
        for relation in self._relations:
            options = relation.left_open(asked)
            with _about(relation):
                for option in sorted(asked.keys() - options.keys()):
                    kept = "false alarm rate or time" if option in FALSE_ALARM_TARGETS else option
                    warn(f"It keeps the {kept} that the plant's file gives it.")
                monitors[relation.name].calibrate(normal=frame, **options)
        # The settings follow, so that a refit keeps the new false alarm target.
        outdated = FALSE_ALARM_TARGETS if asked.keys() & FALSE_ALARM_TARGETS else ()
        shared = {option: value for option, value in (self.shared or {}).items() if option not in outdated}
        shared |= {option: value for option, value in asked.items() if option != "false_alarm_rate"}
        self.false_alarm_rate = false_alarm_rate or self.false_alarm_rate
        self.monitors_ = monitors
        self.shared = shared or None
        self._summarise()
        return self

    @property
    def sensors_(self) -> list[str]:
        """The columns that some relation judges."""
        return list(
            dict.fromkeys(name for monitor in self.named_monitors().values() for name in monitor.sensors_)
        )

    def about(self, muted: Sequence[str] = ()) -> dict[str, Any]:
        """What is known of each sensor when healthy, as if one monitor judged them all."""
        return as_one([monitor.about(muted) for monitor in self.named_monitors().values()])

    def named_monitors(self) -> dict[str, Monitor]:
        """The monitor of each relation."""
        self._check_fitted()
        return self.monitors_

    def named_columns(self) -> list[str]:
        """The columns that the description names, as it spells them."""
        monitors = [self._new_monitor(relation) for relation in self._relations]
        return list(dict.fromkeys(name for monitor in monitors for name in monitor.named_columns()))

    def detect(self, data: Tables) -> "PlantDetection":
        """Score every row of new data. Columns are found by name, and extra ones are ignored."""
        frame = as_frame(data)
        self.check(frame)
        stream = self.stream()
        rows = stream.extend(frame)
        warn_of_silence(stream.silent_conditions)
        warn_of_dead_sensors(rows.observed)
        relations = {
            name: Detection(**vars(own), about=self.monitors_[name].about())
            for name, own in rows.relations.items()
        }
        return PlantDetection(**(vars(rows) | {"relations": relations}), about=self.summary_)

    def check(self, frame: pd.DataFrame) -> None:
        """Raise a `DataError` if a table lacks a column, or has another sampling period than training had."""
        first = next(iter(self._monitors().values()))
        locate_trained(self.columns_, frame.columns)
        first.check(frame)

    def stream(self, resume: StreamState | str | os.PathLike[str] | None = None) -> PlantStream:
        """Start scoring live data, or go on from a state that the stream's `save` wrote."""
        monitors = self._monitors()
        diagnosis = Diagnosis(
            self._paths,
            [relation.component for relation in self._relations],
            [monitor.sensors_ for monitor in monitors.values()],
            [monitor.inputs_ for monitor in monitors.values()],
        )
        stream = PlantStream(
            {name: own.stream() for name, own in monitors.items()}, diagnosis, self.clock, self.fingerprint_
        )
        if resume is not None:
            stream.restore(StreamState.of(resume))
        return stream

    def _new_monitor(self, relation: Relation) -> Monitor:
        training = self.training
        if training is not None and training.log_dir is not None:
            training = training.clone(log_dir=Path(training.log_dir) / safe_name(relation.name))
        settings = {
            "false_alarm_rate": self.false_alarm_rate / len(self._relations),
            "training": training,
            **relation.left_open(self.shared or {}),
            **relation.settings,
        }
        model = settings.get("model") or ("normal_behaviour" if settings.get("inputs") else "default")
        return build(Monitor, settings | {"model": resolve(NormalModel, model, "model")})

    def _summarise(self) -> None:
        relations = {
            r.name: {"component": r.component, **self.monitors_[r.name].summary_} for r in self._relations
        }
        self.summary_ = {
            "name": self.name,
            "false_alarm_rate": min(sum(own["false_alarm_rate"] for own in relations.values()), 1.0),
            "components": self._paths,
            "relations": relations,
        }

    def _monitors(self) -> dict[str, Monitor]:
        self._check_fitted()
        return self.monitors_


@dataclass(frozen=True, repr=False)
class PlantDetection(PlantRows):
    """The verdict on a plant: `scores`, `events`, `components`, and in `relations` a `Detection` each.

    Attributes:
        about: The summary of the plant that gave it.
    """

    relations: Mapping[str, Detection]
    about: dict[str, Any]

    @property
    def events(self) -> pd.DataFrame:
        """The events of all relations in time order, each with its `component`, `origin` and `relation`."""
        whole = self._review.digest().whole
        return events_table(whole.events, has_runs=whole.has_runs, has_places=True)

    @property
    def advisories(self) -> pd.DataFrame:
        """The standing shifts of all relations, each with its `component` and `relation`."""
        return advisories_table(self._review.digest().whole.advisories, has_places=True)

    @property
    def components(self) -> pd.DataFrame:
        """A row for each component: its latest state and origin, and the share of the rows in each state."""
        return self._review.digest().components()

    def plot(self) -> "Figure":
        """The state of every component through time."""
        from nbtorch.report.plant import component_tree

        return component_tree(self._review.digest())

    def report(
        self, path: str | os.PathLike[str], *, asset: str | None = None, source: str | None = None
    ) -> None:
        """Write one interactive HTML file that opens offline. `asset` and `source` go in its heading."""
        self._review.write_report(path, asset, source)

    def __repr__(self) -> str:
        states = ", ".join(f"{count} {state}" for state, count in self.scores["state"].value_counts().items())
        return f"PlantDetection({len(self.scores)} rows: {states}; {len(self.events)} events)"

    @cached_property
    def _review(self) -> PlantReview:
        review = PlantReview(self.about, {name: own.about for name, own in self.relations.items()})
        review.feed(self)
        return review


class _UniqueKeyLoader(yaml.SafeLoader):
    """Plain YAML keeps the last of two equal keys, and a component would vanish without a word."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"{key.value!r} is given twice", problem_mark=key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


@contextmanager
def _about(relation: Relation) -> Iterator[None]:
    """Name the relation in the errors and warnings that arise."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", NbtorchWarning)
            yield
    except NbtorchError as error:
        raise type(error)(f"In {relation.name!r}: {error}") from error
    for warning in caught:
        if issubclass(warning.category, NbtorchWarning):
            warn(f"In {relation.name!r}: {warning.message}")
        else:
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)


def _times(count: int, between: str | int) -> str | int:
    """The false events of all relations add up, so each must keep `count` times the plant's interval."""
    if not isinstance(between, str):
        return count * between
    longer = pd.Timedelta(seconds=count * to_seconds("time_between_false_alarms", between))
    return str(longer).removeprefix("0 days ").removesuffix(" 00:00:00")
