"""What a monitor takes the columns of its training table to be, by the sensor sheet and by guesses."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from nbtorch.data.columns import as_names, folded, is_numeric, locate
from nbtorch.data.preparation import choose_columns, training_values
from nbtorch.data.provenance import Provenance
from nbtorch.data.runs import Clock
from nbtorch.errors import ConfigError, DataError, listed, nearest, warn
from nbtorch.parts import resolve
from nbtorch.reading.assembly.holding import holding_age
from nbtorch.reading.values.numbers import Numbers
from nbtorch.reading.values.tally import Tally
from nbtorch.signals.batches import find_profile
from nbtorch.signals.features import Signals
from nbtorch.signals.kinds import looks_like_mode, with_guessed_kind
from nbtorch.signals.modes import MOST_MODES, mode_codes, mode_names, with_codes
from nbtorch.signals.running import Running
from nbtorch.signals.sheet import Sheet, Tag
from nbtorch.signals.units import factor, unit_in_name

_GUESSED = {"angle": "an angle", "counter": "a counter, whose increase is watched"}


@dataclass(frozen=True)
class Columns:
    """The columns that a monitor needs, and how it reads them.

    Attributes:
        names: The sensors, the inputs, and then the running signal if it is neither.
        signals: None where the sheet changes no reading.
        reading: How the training data were read. A monitor from before the sheet has none.
    """

    sensors: list[str]
    inputs: list[str]
    names: list[str]
    running: Running | None
    signals: Signals | None
    reading: dict[str, Any] | None

    @property
    def sheet(self) -> Sheet:
        """A row for each of `names`, in their order."""
        known = Sheet.from_plain(self.reading and self.reading["sheet"])
        return Sheet({name: known.of(name) for name in self.names})

    @property
    def modes(self) -> dict[str, dict[float, str]]:
        """The modes that training saw, by column and code."""
        return {} if self.signals is None else self.signals.modes_

    @property
    def batch_rows(self) -> int | None:
        """The length of the batches' course, if the runs are batches."""
        profile = None if self.signals is None else self.signals.profile_
        return None if profile is None else len(profile.means_)

    def features_of(self, sensors: list[int]) -> list[int]:
        """The positions of all that the model judges for these sensors."""
        return sensors if self.signals is None else self.signals.features_of(sensors)

    def described(self) -> dict[str, dict[str, Any]]:
        """The sheet as reports take it. A counter's range is that of its total, which they never see."""
        return {
            name: vars(replace(tag, low=None, high=None) if tag.kind == "counter" else tag)
            | ({"modes": list(self.modes[name].values())} if name in self.modes else {})
            for name, tag in self.sheet.items()
        }


def find_columns(frame: pd.DataFrame, clock: Clock, settings: Mapping[str, Any]) -> Columns:
    """The columns of a training table, by a monitor's `settings`. Its sheet prevails over the table's own."""
    provenance = Provenance.of(frame)
    stated = Sheet.from_plain(settings["sensors"])
    period = clock.period
    _check_tags(stated, frame.columns)
    sheet = stated.over(Sheet.from_plain(provenance.sheet))
    target = as_names(settings["target"])
    inputs = as_names(settings["inputs"])
    condition = None if settings["running"] is None else resolve(Running, settings["running"], "running")
    signal = [str(frame.columns[at]) for at in locate([condition.column] if condition else [], frame.columns)]

    modes = _find_modes(frame, sheet, target + inputs + signal)
    frame = with_codes(frame, modes)
    sensors, inputs = _choose_roles(frame, sheet, modes, target, inputs, signal)
    names = list(dict.fromkeys(sensors + inputs + signal))
    modes = {name: modes[name] for name in names if name in modes}
    if condition is not None:
        condition = condition.clone(column=signal[0]).fit(period, modes.get(signal[0]))

    values = training_values(frame, names)
    sheet = _completed(sheet, names, values, modes, inputs, signal)
    if period is not None and not provenance.is_held and "hold" not in provenance.options:
        sheet = _with_slow_tags_held(sheet, values, period)
    rows = torch.from_numpy(values)
    sentinels = provenance.options.get("sentinels", ())
    signals = Signals().fit(rows, sheet, sensors, inputs, modes, period, sentinels)
    # Inputs say already what should happen, and a published method is left as it was published.
    may_guess = "run" in provenance.options and _is_default(settings["model"]) and not inputs
    wants_profile = may_guess if settings["batches"] is None else settings["batches"]
    if wants_profile:
        measured = [at for at, name in enumerate(sensors) if sheet[name].kind == "measurement"]
        signals.profile_ = find_profile(
            frame, signals.valid(rows).numpy(), measured, clock, bool(settings["batches"])
        )
    is_needed = sentinels or Signals.are_needed(sheet) or signals.profile_ is not None
    reading = replace(provenance, sheet=provenance.sheet | sheet.plain()).remembered(names)
    return Columns(sensors, inputs, names, condition, signals if is_needed else None, reading)


def _is_default(model: object) -> bool:
    return model is None or getattr(model, "kind", model) == "default"


def _find_modes(frame: pd.DataFrame, sheet: Sheet, named: Sequence[str]) -> dict[str, dict[float, str]]:
    """The modes of each column that the sheet calls one, that is text and `named`, or that looks like one."""
    modes = {}
    asked = set(map(folded, named))
    for at, (name, dtype) in enumerate(zip(map(str, frame.columns), frame.dtypes.tolist(), strict=True)):
        kind = sheet.of(name).kind
        if kind != "mode" and (
            dtype.kind != "O" or kind not in (None, "input") or is_numeric(frame.iloc[:, at])
        ):
            continue
        column = frame.iloc[:, at]
        if kind != "mode" and not all(isinstance(cell, str) for cell in column.dropna().iloc[:100]):
            continue  # Numbers with a historian's text among them.
        names = mode_names(column)
        if kind == "mode" and len(names) > MOST_MODES:
            raise DataError(f"{name!r} takes {len(names):,} values, and a mode may take {MOST_MODES}.")
        changes = int((np.diff(mode_codes(column.dropna())) != 0).sum())
        is_asked = (kind is not None or folded(name) in asked) and len(names) <= MOST_MODES
        if names and (is_asked or looks_like_mode(name, list(names.values()), len(column), changes)):
            modes[name] = names
    return modes


def _choose_roles(  # noqa: PLR0913 (a list for each role)
    frame: pd.DataFrame,
    sheet: Sheet,
    modes: Iterable[str],
    target: list[str],
    inputs: list[str],
    running: list[str],
) -> tuple[list[str], list[str]]:
    """The sensors and the inputs. What the user names prevails over the sheet."""
    names = [str(name) for name in frame.columns]
    modes = list(modes)
    named = {names[at] for at in locate(list(dict.fromkeys(target + inputs)), names)}
    signal = {names[at] for at in locate(list(dict.fromkeys(running)), names)}
    if judged := [name for name in modes if folded(name) in map(folded, target)]:
        raise ConfigError(f"{listed(judged)} holds modes, which cannot be judged. Name it in inputs instead.")
    kinds = {name: "mode" if name in modes else sheet.of(name).kind for name in names if name not in named}
    unused = {
        name
        for name, kind in kinds.items()
        if kind in ("label", "ignored") or (kind == "mode" and name in signal)
    }
    conditions = [name for name, kind in kinds.items() if kind in ("input", "mode") and name not in unused]
    if not target or (not inputs and "input" in kinds.values()):
        inputs = inputs + conditions
    return choose_columns(
        frame.loc[:, [name not in unused for name in names]] if unused else frame, target, inputs
    )


def _completed(  # noqa: PLR0913 (a list for each role)
    sheet: Sheet,
    columns: Sequence[str],
    values: np.ndarray,
    modes: Iterable[str],
    inputs: list[str],
    signal: list[str],
) -> Sheet:
    """A row for each column, with its kind. A guess draws a warning; none is made of the running `signal`."""
    result = Sheet()
    guesses = defaultdict(list)
    for at, name in enumerate(columns):
        tag = sheet.of(name).over(Tag(unit=unit_in_name(name)))
        if name in modes:
            tag = replace(tag, kind="mode")
        elif tag.kind is None and name not in signal:
            (tally := Tally()).add(Numbers(values[:, at]))
            tag = with_guessed_kind(name, tag, tally)
            if tag.kind in _GUESSED:
                guesses[tag.kind].append(name)
        if tag.kind not in ("mode", *_GUESSED):
            tag = replace(tag, kind="input" if name in inputs else "measurement")
        result[name] = tag
    if guesses:
        told = "; ".join(f"{listed(names, 4)} as {_GUESSED[kind]}" for kind, names in guesses.items())
        warn(f"Guessed: {told}. To settle it, give the kind in the sensor sheet (data.sensors).")
    return result


def _with_slow_tags_held(sheet: Sheet, values: np.ndarray, period: float) -> Sheet:
    """The sheet with a hold for each tag that is not read in every row, as the reader of files gives.

    A lone reading between empty cells could never raise an alarm, which takes several rows in succession.
    """
    has_reading = np.isfinite(values)
    has_reading = has_reading[has_reading.any(1)]
    ages = {}
    for at, (name, tag) in enumerate(sheet.items()):
        distances = np.diff(np.flatnonzero(has_reading[:, at]))
        if tag.hold is None and len(distances) and np.median(distances) > 1:
            (tally := Tally()).add(Numbers(values[:, at]))
            ages[name] = holding_age(period * distances, period * distances, tally)
    if ages:
        warn(
            f"Readings of {listed(ages, 4)} come slowly or only on change, so each is held until the next is "
            "overdue. To settle it, give `hold` in the sensor sheet; `no` holds nothing."
        )
    return Sheet({name: replace(tag, hold=ages.get(name, tag.hold)) for name, tag in sheet.items()})


def _check_tags(tags: Iterable[str], columns: Iterable[object]) -> None:
    known = {folded(name): name for name in columns}
    if absent := [tag for tag in tags if folded(tag) not in known]:
        hint = nearest(absent[0], known.values())
        warn(f"The sensor sheet names {listed(absent, 3)}, which the data lack. {hint}")


def check_units(frame: pd.DataFrame, trained: dict[str, dict[str, Any]]) -> None:
    """Warn of a column that was read in another unit than in training."""
    for name, facts in Provenance.of(frame).sheet.items():
        unit = facts.get("unit")
        usual = trained.get(name, {}).get("unit")
        if unit and usual and factor(unit, usual) not in (None, 1):
            warn(
                f"{name!r} was read in {unit}, and in training in {usual}. Convert it, or read the file with "
                "read_table(path, like=monitor)."
            )
