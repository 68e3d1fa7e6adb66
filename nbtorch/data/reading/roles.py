"""Decide what each column of a file is for: time, run, label, tag, value, or a possible sensor."""

from collections.abc import Collection
from dataclasses import dataclass
from fnmatch import fnmatchcase

import pyarrow.compute as pc

from nbtorch.data.columns import folded
from nbtorch.data.reading.account import Cells
from nbtorch.data.reading.header import Kind, kind_of_cell
from nbtorch.data.reading.numbers import NumberReader, as_text, spread_sample
from nbtorch.data.reading.options import Options
from nbtorch.data.reading.time_columns import TimeColumns, find_time
from nbtorch.data.reading.vocabulary import TAG_NAMES, VALUE_NAMES, squeezed
from nbtorch.errors import ConfigError, DataError, nearest

EACH_FILE = "file"  # As the `run` option: every file is a run.


@dataclass(frozen=True)
class Roles:
    """The columns of one file that are not sensors. `tag` and `value` make it a long table."""

    time: TimeColumns | None
    run: str | None
    label: str | None
    tag: str | None
    value: str | None

    @property
    def taken(self) -> set[str]:
        """Every column that has a role."""
        names = [self.run, self.label, self.tag, self.value, *(self.time.names if self.time else ())]
        return {name for name in names if name is not None}


def find_column(name: str, names: Collection[str]) -> str | None:
    """The column that a name stands for: itself, or else the only one that differs in case or spaces."""
    if name in names:
        return name
    alike = [other for other in names if folded(other) == folded(name)]
    return alike[0] if len(alike) == 1 else None


def matching(pattern: str, names: Collection[str]) -> list[str]:
    """The columns that a name or a pattern such as `*_avg` stands for."""
    if (name := find_column(pattern, names)) is not None:
        return [name]
    wildcards = folded(pattern).replace("[", "[[]")  # Brackets hold units, not choices.
    return (
        [name for name in names if fnmatchcase(folded(name), wildcards)] if {"*", "?"} & set(pattern) else []
    )


def no_such_column(option: str, name: str, names: Collection[str], where: str) -> DataError:
    """The error for a mistyped column."""
    return DataError(f"{option} names the column {name!r}, which is not in {where}. {nearest(name, names)}")


def chosen(names: Collection[str], options: Options) -> list[str]:
    """Those of `names` that the options `columns` and `ignore` let through, in the order asked for."""
    ignored = {name for pattern in options.ignore for name in matching(pattern, names)}
    if options.columns:
        asked = [name for pattern in options.columns for name in matching(pattern, names)]
        asked += filter(None, (find_column(name, names) for name in options.wanted))
        names = dict.fromkeys(asked)
    return [name for name in names if name not in ignored]


def find_roles(cells: Cells, options: Options, numbers: NumberReader) -> Roles:
    """Give the columns their roles, from the options and the first rows of a file."""
    names, file = cells.columns, numbers.file

    def required(option: str, name: str) -> str:
        if (found := find_column(name, names)) is None:
            raise no_such_column(option, name, names, file.name)
        return found

    run = None
    if options.run is not None:
        run = find_column(EACH_FILE, names) if options.run == EACH_FILE else required("run", options.run)
    label = find_column(options.label, names) if options.label else None  # Healthy files may have none.
    tag = required("tag", options.tag) if options.tag else None
    value = required("value", options.value) if options.value else None
    named_times = [required("time", name) for name in options.time or ()]
    given = [name for name in (run, label, tag, value, *named_times) if name is not None]
    if twice := [name for name in given if given.count(name) > 1]:
        raise ConfigError(f"The column {twice[0]!r} is named by two of time, run, label, tag and value.")

    ignored = {name for pattern in options.ignore for name in matching(pattern, names)}
    sensors = {find_column(name, names) for name in options.wanted}
    free = [name for name in names if name not in given and name not in ignored]
    time = None
    candidates = {
        name: names[name] for name in names if name in named_times or (name in free and name not in sensors)
    }
    if options.time != () and candidates:
        time = find_time(Cells(candidates, cells.lines), named_times, options.time_format, numbers)
    free = [name for name in free if time is None or name not in time.names]
    if tag or value or time:
        tag, value = _long_columns(cells, free, tag, value, time)
    if tag and time is None:
        raise DataError(f"{file.name} is a long table but no time was found in it. Name it with data.time.")
    return Roles(time, run, label, tag, value)


def _long_columns(
    cells: Cells, free: list[str], tag: str | None, value: str | None, time: TimeColumns | None
) -> tuple[str | None, str | None]:
    """The tag and value columns of a long table; two Nones for a wide one."""
    asked = bool(tag or value)
    if not asked and len(free) > 12:
        return None, None
    kinds = {name: set(map(kind_of_cell, spread_sample(as_text(cells.columns[name])))) for name in free}
    texts = [name for name in free if kinds[name] == {Kind.TEXT}]
    numeric = [name for name in free if Kind.NUMBER in kinds[name] and name not in texts]
    # A tag column is full of text, unless its name says that its numbers are identifiers.
    tags = [name for name in free if squeezed(name) in TAG_NAMES and name in texts]
    tags += [name for name in free if squeezed(name) in ("tag", "tagid", "sensorid")]
    tags.sort(key=lambda name: squeezed(name) in ("name", "measurement", "item"))
    numeric = [name for name in numeric if name not in tags]
    values = [name for name in free if squeezed(name) in VALUE_NAMES] or (
        numeric if len(numeric) == 1 else []
    )
    if not tags and len(texts) == 1 and time is not None:
        stamps = time.text(cells)
        shared_stamps = len(pc.unique(stamps)) < 0.75 * len(stamps)
        if asked or (len(free) == 2 and shared_stamps and len(pc.unique(cells.columns[texts[0]])) > 1):
            tags = texts
    tag, value = tag or next(iter(tags), None), value or next(iter(values), None)
    if asked and not (tag and value):
        raise ConfigError("A long table needs both data.tag and data.value.")
    return (tag, value) if tag and value else (None, None)
