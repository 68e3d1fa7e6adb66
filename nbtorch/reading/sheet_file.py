"""Reads and checks a sensor sheet as a user gives it: a file, a table or a mapping."""

import math
import os
import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import pandas as pd

from nbtorch.errors import ConfigError, check_choice, nearest, warn
from nbtorch.reading.lists import read_list
from nbtorch.reading.values.spelling import marks_that_fit, to_number
from nbtorch.signals.sheet import FIELDS, KINDS, NUMBER_FIELDS, Sheet, Tag, hold_in_seconds
from nbtorch.signals.vocabulary import PLAIN_MISSING, tidy

_TAG_HEADINGS = ("tag", "sensor", "name")
_SYNONYMS = {
    "units": "unit",
    "type": "kind",
    "min": "low",
    "minimum": "low",
    "max": "high",
    "maximum": "high",
}

SheetLike: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | pd.DataFrame


def read_sheet(given: SheetLike | None) -> Sheet:
    """The sheet in a CSV file or workbook, a table with a column `tag`, or `{tag: {field: value}}`."""
    if isinstance(given, str | os.PathLike):
        return _from_file(given)
    if isinstance(given, pd.DataFrame):
        table = given.set_index("tag") if "tag" in given else given
        given = {tag: row.dropna().to_dict() for tag, row in table.filter(FIELDS).iterrows()}
    if not isinstance(given, Mapping | None):
        raise ConfigError(f"sensors must be the path of a sensor sheet, not {given!r:.60}.")
    return Sheet({str(name): _tag(facts, f"For {name!r}") for name, facts in (given or {}).items()})


def _from_file(path: str | os.PathLike[str]) -> Sheet:
    sheet = Sheet()
    rows, separator = read_list(path, "data.sensors", _TAG_HEADINGS)
    for line, cells in rows:
        where = f"On line {line} of {path}"
        name = tidy(next((cells[key] for key in _TAG_HEADINGS if key in cells), ""))
        if not name:
            raise ConfigError(f"{where}, the tag is empty.")
        if name in sheet:
            raise ConfigError(f"{where}, {name!r} comes a second time.")
        cells = {_SYNONYMS.get(key, key): cell for key, cell in cells.items()} | cells
        sheet[name] = _tag({key: cells.get(key) for key in FIELDS}, where, separator)
    headings = {heading for _, cells in rows for heading in cells}
    for heading in headings - {*FIELDS, *_TAG_HEADINGS, *_SYNONYMS}:
        if (hint := nearest(heading, FIELDS)).startswith("Did"):
            warn(f"The column {heading!r} of {path} is not used. {hint}")
    return sheet


def _tag(facts: object, where: str, separator: str | None = None) -> Tag:
    if isinstance(facts, Tag):
        return facts
    if not isinstance(facts, Mapping):
        raise ConfigError(
            f"{where}, the sensor sheet needs fields such as {{'kind': 'angle'}}, not {facts!r}."
        )
    checked: dict[str, Any] = {}
    for key, value in facts.items():
        check_choice(f"{where}, a field", key, FIELDS)
        if value is None or str(value).lower() in (PLAIN_MISSING if key in NUMBER_FIELDS else ("", "nan")):
            continue
        if key == "kind":
            check_choice(f"{where}, kind", value := str(value).strip().lower(), KINDS)
        elif key == "hold":  # A checkpoint holds seconds; a user's bare number has no unit.
            value = (
                value if isinstance(value, float) and value >= 0 else hold_in_seconds(f"{where}, hold", value)
            )
        elif key in NUMBER_FIELDS:
            value = _number(value, f"{where}, {key}", separator)
        else:
            value = tidy(re.sub(r"[\x00-\x1f\x7f]", " ", str(value)))
        checked[key] = value
    tag = Tag(**checked)
    if tag.low is not None and tag.high is not None and tag.low >= tag.high:
        raise ConfigError(f"{where}, low ({tag.low:g}) must be less than high ({tag.high:g}).")
    if (tag.deadband or 0) < 0:
        raise ConfigError(f"{where}, deadband must be at least 0, not {tag.deadband:g}.")
    return tag


def _number(value: object, option: str, separator: str | None) -> float:
    text = str(value)
    readings = {mark: to_number(text, mark) for mark in marks_that_fit(text)}
    usual = "," if separator == ";" else "."  # Spreadsheets write semicolons where the comma is taken.
    if len(set(readings.values())) > 1 and usual not in text:
        raise ConfigError(f"{option} is {text!r}, which may have a thousands mark. Write it without one.")
    number = readings.get(usual, next(iter(readings.values()), None))
    if number is None or not math.isfinite(number):
        raise ConfigError(f"{option} must be a number without a unit, not {text!r}.")
    return number
