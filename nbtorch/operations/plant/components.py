"""A plant as a tree of components, and the reasoning from its relations' states to the one at fault.

A relation ties a target to its inputs. When it breaks, the fault is *internal* to its component, unless a
relation that feeds it, directly or through others, has broken too: then the fault is *incoming*.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nbtorch.data.columns import as_names
from nbtorch.errors import ConfigError, nearest
from nbtorch.monitoring.false_alarms import FALSE_ALARM_TARGETS
from nbtorch.results.component_states import (
    DISTURBED,
    EXTERNAL,
    FED_BACK,
    FINDINGS,
    INCOMING,
    INTERNAL,
    NORMAL,
    STOPPED,
    UNSCORED,
    contains,
)

_STATES, _ORIGINS = np.array(FINDINGS, dtype=object).T
_BY_STATE = {"unscored": UNSCORED, "normal": NORMAL, "unknown": EXTERNAL, "fault": INTERNAL}
_ALARM_OPTIONS = (*FALSE_ALARM_TARGETS, "rule")  # Null leaves these to the plant.
_DEEPEST = 20
_SUSPECT_ROWS = 30  # The alarm of a small fault flickers, and the blame must not flicker downstream with it.


@dataclass(frozen=True)
class Relation:
    """A group of signals that are tied together in health.

    Attributes:
        name: Such as `cold end/condenser: vacuum`.
        component: The path of the component that it belongs to.
        settings: The settings of the `Monitor` that watches it.
    """

    name: str
    component: str
    settings: dict[str, Any]

    def left_open(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """The plant's `options` that this relation does not set itself. A rate and a time count as one."""
        own = {*self.settings, *(FALSE_ALARM_TARGETS if self.settings.keys() & FALSE_ALARM_TARGETS else ())}
        return {option: value for option, value in options.items() if option not in own}


def read_components(components: object) -> tuple[list[str], list[Relation]]:
    """The path of each component, parents first, and every relation. A mistake raises a `ConfigError`."""
    found = dict(_walk(components, ""))
    return list(found), [relation for relations in found.values() for relation in relations]


class Diagnosis:
    """Turns the scores of a plant's relations into the scores of the plant.

    Args:
        paths: Every component.
        owners: The component of each relation.
        targets: The columns that each relation judges.
        inputs: The columns that explain them.
    """

    def __init__(
        self, paths: list[str], owners: list[str], targets: list[list[str]], inputs: list[list[str]]
    ) -> None:
        self.owners = np.array(owners, dtype=object)
        self.members = {path: np.array([contains(path, owner) for owner in owners]) for path in paths}
        self.has_inputs = [bool(own) for own in inputs]
        feeds = np.array([[bool(set(judged) & set(own)) for own in inputs] for judged in targets])
        for through in range(len(feeds)):
            feeds |= feeds[:, [through]] & feeds[[through]]
        # Relations in a loop feed each other, and none of them can excuse another.
        self.upstream = feeds & ~feeds.T
        unwatched = {name for own in inputs for name in own} - {name for own in targets for name in own}
        self.readers = [np.array([name in own for own in inputs]) for name in sorted(unwatched)]

    def initial_memory(self) -> np.ndarray:
        """The rows since each relation last broke: too many to matter. Shape: [R]."""
        return np.full(len(self.owners), _SUSPECT_ROWS)

    def findings(
        self, scores: Sequence[Any], starts: np.ndarray, memory: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Positions [T, R] in `FINDINGS`, and the memory for the rows that follow.

        Args:
            scores: Each relation's table of scores, or its single sample.
            starts: [T] true where a run begins.
            memory: From the rows before.
        """
        states = _stacked(scores, "state")
        found = np.select([states == state for state in _BY_STATE], list(_BY_STATE.values()), STOPPED)
        inputs_known = _stacked(scores, "inputs_known", [not has for has in self.has_inputs])
        found[(found == EXTERNAL) & inputs_known] = FED_BACK

        abnormal = _stacked(scores, "verdict", [""] * len(scores)) == "unknown_abnormal"
        broken = (found == INTERNAL) | ((found == FED_BACK) & abnormal)
        row = np.arange(len(found))[:, None]
        last_broken = np.maximum.accumulate(np.where(broken, row, -1 - memory))
        run_start = np.maximum.accumulate(np.where(starts[:, None], row, -np.inf))
        suspect = (row - last_broken <= _SUSPECT_ROWS) & (last_broken >= run_start)
        excused = suspect @ self.upstream
        # A wrong reading of a shared input upsets all that read it: likelier than a fault in each at once.
        for readers in self.readers:
            blamed = (found == INTERNAL) & ~excused & readers
            components = sum(
                blamed[:, self.owners == owner].any(1) * 1 for owner in set(self.owners[readers])
            )
            excused |= ((found[:, readers] > NORMAL).all(1) & (components > 1))[:, None] & readers
        found[excused & (found == INTERNAL)] = INCOMING
        found[excused & (found == EXTERNAL)] = DISTURBED
        return found.astype(np.int8), np.where(suspect, row - last_broken, _SUSPECT_ROWS)[-1]

    def columns(self, scores: Sequence[Any], findings: np.ndarray) -> dict[str, np.ndarray]:
        """The plant's columns [T]. Its score is the largest ratio of a relation's score to its limit."""
        ratios = _stacked(scores, "score") / _stacked(scores, "limit")
        score = np.fmax.reduce(ratios, axis=1)
        gravest = findings.max(1)
        leader = np.where(findings == gravest[:, None], np.nan_to_num(ratios), -1).argmax(1)
        columns = {
            "score": score,
            "limit": np.ones_like(score),
            "exceeds": score > 1,
            "alarm": gravest >= INCOMING,
            "state": _STATES[gravest],
            "origin": _ORIGINS[gravest],
            "component": np.where((gravest == INTERNAL) | (gravest == FED_BACK), self.owners[leader], ""),
        }
        for path, members in self.members.items():
            own = findings[:, members].max(1)
            columns |= {f"{path}.state": _STATES[own], f"{path}.origin": _ORIGINS[own]}
        return columns


def _stacked(scores: Sequence[Any], name: str, otherwise: Sequence[Any] = ()) -> np.ndarray:
    """One column of every relation's scores, as [T, R]. A relation without it takes `otherwise`."""
    rows = np.size(scores[0]["score"])
    return np.column_stack(
        [
            np.atleast_1d(own[name]) if name in own else np.full(rows, otherwise[n])
            for n, own in enumerate(scores)
        ]
    )


def _walk(components: object, parent: str) -> Iterator[tuple[str, list[Relation]]]:
    if not isinstance(components, Mapping) or not components:
        owner = f"The components of {parent!r}" if parent else "A plant's components"
        raise ConfigError(f"{owner} must be given by name, as in `pump: {{relations: [...]}}`.")
    if parent.count("/") >= _DEEPEST:
        raise ConfigError(f"The components nest more than {_DEEPEST} deep. Does one contain itself?")
    for name, component in components.items():
        if "/" in str(name) or not str(name).strip():
            raise ConfigError(f"A component cannot be called {name!r}: give it a name, without '/'.")
        path = f"{parent}/{name}" if parent else str(name)
        if not isinstance(component, Mapping) or not any(component.values()):
            raise ConfigError(f"The component {path!r} needs `relations`, further `components`, or both.")
        for key in component:
            if key not in (keys := ("relations", "components")):
                raise ConfigError(f"The component {path!r} has the unknown key {key!r}. {nearest(key, keys)}")
        yield path, _relations(component.get("relations") or [], path)
        if component.get("components"):
            yield from _walk(component["components"], path)


def _relations(given: object, path: str) -> list[Relation]:
    relations: dict[str, Relation] = {}
    for entry in given if isinstance(given, list | tuple) else [given]:
        if not isinstance(entry, Mapping) or not as_names(entry.get("target")):
            raise ConfigError(
                f"Each relation of {path!r} needs a target, as in `- {{target: flow, inputs: [speed]}}`, "
                f"but one is {entry!r}."
            )
        settings = {
            key: value for key, value in entry.items() if value is not None or key not in _ALARM_OPTIONS
        }
        name = f"{path}: {settings.pop('name', None) or ', '.join(as_names(entry['target']))}"
        if name in relations:
            raise ConfigError(f"There are two relations {name!r}. Give each its own `name`.")
        relations[name] = Relation(name, path, settings)
    return list(relations.values())
