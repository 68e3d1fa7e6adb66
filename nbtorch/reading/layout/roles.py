"""Decide what each column of a file is for: time, run, label, tag, value, or a possible sensor."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import NamedTuple

import pyarrow.compute as pc

from nbtorch.data.columns import as_names, folded
from nbtorch.errors import ConfigError, DataError, nearest
from nbtorch.reading.layout.header import Kind, kind_of_cell
from nbtorch.reading.options import EACH_FILE, Options
from nbtorch.reading.read_report import Cells
from nbtorch.reading.times.time_columns import TimeColumns, find_own_times, find_time, find_unread_time
from nbtorch.reading.values.numbers import NumberReader
from nbtorch.reading.values.quality import qualities_of_wide, quality_of_long
from nbtorch.reading.values.spelling import as_text, spread_sample
from nbtorch.signals.vocabulary import TAG_NAMES, VALUE_NAMES, squeezed

_VAGUE_TAG_NAMES = ("name", "measurement", "item")
_MOST_LONG_COLUMNS = 12  # A long table has few columns besides its tag and value.


@dataclass(frozen=True)
class Roles:
    """The columns of one file that are not sensors.

    Attributes:
        tag: With `value`, makes the table a long one.
        qualities: The columns that each column of quality codes speaks of.
        own_times: If each sensor has a time column of its own, the sensors under each of those.
        unread_time: A column that looks like the time, in a table that has none.
    """

    time: TimeColumns | None
    run: str | None
    label: str | None
    tag: str | None
    value: str | None
    qualities: dict[str, list[str]] = field(default_factory=dict)
    own_times: dict[str, list[str]] = field(default_factory=dict)
    unread_time: str | None = None

    @property
    def taken(self) -> set[str]:
        """Every column that has a role."""
        names = [self.run, self.label, self.tag, self.value, *self.qualities, *self.own_times]
        names += [*(self.time.columns if self.time else ())]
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


def renamed(names: Collection[str], options: Options, where: str) -> list[str]:
    """The names of columns or tags after the option `rename`. A file need not have those that it maps."""
    new = {find_column(written, names): name for written, name in options.rename}
    result = [new.get(name, name) for name in names]
    if twice := [name for written, name in new.items() if written and result.count(name) > 1]:
        raise DataError(f"data.rename gives {where} two columns called {twice[0]!r}. Rename the other too.")
    return result


def no_such_column(option: str, name: str, names: Collection[str], where: str) -> DataError:
    """The error for a mistyped column."""
    return DataError(f"{option} names the column {name!r}, which is not in {where}. {nearest(name, names)}")


def chosen(names: Collection[str], options: Options) -> list[str]:
    """Select the `names` that the options `columns` and `ignore` let through, in the order asked for."""
    ignored = {name for pattern in options.ignore for name in matching(pattern, names)}
    if options.columns:
        asked = [name for pattern in options.columns for name in matching(pattern, names)]
        asked += filter(None, (find_column(name, names) for name in options.wanted))
        names = dict.fromkeys(asked)
    return [name for name in names if name not in ignored]


def find_roles(cells: Cells, options: Options, numbers: NumberReader) -> Roles:
    """Give the columns their roles, from the options and the first rows of a file."""
    absent = [
        option
        for option in ("time", "run", "tag", "value", "quality")
        if not all(matching(name, cells.columns) for name in as_names(getattr(options, option)))
    ]
    options = options.without(*absent)
    if options.time_format and "time_format" in options.soft:
        with suppress(DataError):
            roles = _roles(cells, options, numbers)
            if roles.time and roles.time.read(cells, numbers).readable.any():
                return roles
        options = options.without("time_format")
    return _roles(cells, options, numbers)


class _NamedRoles(NamedTuple):
    """The columns to which the user's options give a role."""

    run: str | None
    label: str | None
    tag: str | None
    value: str | None
    times: list[str]


def _named_roles(names: Collection[str], options: Options, file_name: str) -> _NamedRoles:
    def required(option: str, name: str) -> str:
        if (found := find_column(name, names)) is None:
            raise no_such_column(option, name, names, file_name)
        return found

    run = None
    if options.run is not None:
        run = find_column(EACH_FILE, names) if options.run == EACH_FILE else required("run", options.run)
    return _NamedRoles(
        run=run,
        label=find_column(options.label, names) if options.label else None,  # Healthy files may have none.
        tag=required("tag", options.tag) if options.tag else None,
        value=required("value", options.value) if options.value else None,
        times=[required("time", name) for name in options.time or ()],
    )


def _named_qualities(names: Collection[str], options: Options, file_name: str) -> list[str]:
    qualities = []
    for pattern in options.quality or ():
        found = matching(pattern, names)
        if not found:
            raise no_such_column("quality", pattern, names, file_name)
        qualities += found
    return qualities


def _roles(cells: Cells, options: Options, numbers: NumberReader) -> Roles:
    names = cells.columns
    file = numbers.file

    run, label, tag, value, named_times = _named_roles(names, options, file.name)
    given = [name for name in (run, label, tag, value, *named_times) if name is not None]
    if twice := [name for name in given if given.count(name) > 1]:
        raise ConfigError(f"The column {twice[0]!r} is named by two of time, run, label, tag and value.")

    ignored = {name for pattern in options.ignore for name in matching(pattern, names)}
    sensors = {find_column(name, names) for name in options.wanted}
    qualities = _named_qualities(names, options, file.name)
    free = [name for name in names if name not in given and name not in ignored]
    time = None
    candidates = {
        name: names[name] for name in names if name in named_times or (name in free and name not in sensors)
    }
    if options.time != () and candidates:
        time = find_time(Cells(candidates, cells.lines), named_times, options.time_format, numbers)
    free = [name for name in free if time is None or name not in time.columns]
    own_times = find_own_times(cells) if time and len(time.columns) == 1 and not given else {}
    if not (tag and value) and (tag or value or time) and not own_times:
        tag, value = _long_columns(cells, [name for name in free if name not in qualities], tag, value, time)
        if tag and not given and not (squeezed(tag) in TAG_NAMES and squeezed(str(value)) in VALUE_NAMES):
            file.remarks["long"] = (
                f"Each entry of {tag!r} was taken as a sensor. "
                "If they are machines, name the column in data.run."
            )
    if tag and time is None:
        raise DataError(f"{file.name} is a long table but no time was found in it. Name it with data.time.")
    free = [name for name in free if name not in own_times]
    spoken_of = {}
    if tag and value and options.quality != ():
        quality = next(iter(qualities), None) or quality_of_long(set(free) - {tag, value})
        spoken_of = {quality: [value]} if quality else {}
    elif options.quality != ():
        # A column that the user asks for, or has described, is a signal whatever it is called.
        asked = sensors | {find_column(name, names) for name in options.columns}
        spoken_of = {
            name: own
            for name, own in qualities_of_wide(
                cells, list(dict.fromkeys(free + qualities)), qualities, file
            ).items()
            if qualities or (name not in asked and options.sensors.of(name).kind in (None, "ignored"))
        }
    unread = None if time or options.time == () else find_unread_time(Cells(candidates, cells.lines), file)
    return Roles(time, run, label, tag, value, spoken_of, own_times, unread)


def _long_columns(
    cells: Cells, free: list[str], tag: str | None, value: str | None, time: TimeColumns | None
) -> tuple[str | None, str | None]:
    """The tag and value columns of a long table; two Nones for a wide one."""
    asked = bool(tag or value)
    if not asked and len(free) > _MOST_LONG_COLUMNS:
        return None, None
    kinds = {name: set(map(kind_of_cell, spread_sample(as_text(cells.columns[name])))) for name in free}
    texts = [name for name in free if kinds[name] == {Kind.TEXT}]
    numeric = [name for name in free if Kind.NUMBER in kinds[name] and name not in texts]
    # A tag column is full of text, unless its name says that its numbers are identifiers.
    tags = [name for name in free if squeezed(name) in TAG_NAMES and name in texts]
    tags += [name for name in free if squeezed(name) in ("tag", "tagid", "sensorid")]
    tags.sort(key=lambda name: squeezed(name) in _VAGUE_TAG_NAMES)
    numeric = [name for name in numeric if name not in tags]
    values = [name for name in free if squeezed(name) in VALUE_NAMES] or (
        numeric if len(numeric) == 1 else []
    )
    if (
        not tags
        and len(texts) == 1
        and (asked or (time and len(free) == 2 and _takes_turns(cells, texts[0], time)))
    ):
        tags = texts
    tag = tag or next(iter(tags), None)
    value = value or next(iter(values), None)
    if asked and not (tag and value):
        raise ConfigError("A long table needs both data.tag and data.value.")
    if not (tag and value):
        return None, None
    vague = not asked and squeezed(tag) in _VAGUE_TAG_NAMES and squeezed(value) not in VALUE_NAMES
    return (None, None) if vague and len(pc.unique(cells.columns[tag])) == 1 else (tag, value)


def _takes_turns(cells: Cells, name: str, time: TimeColumns) -> bool:
    """Whether the entries of a column share stamps or alternate, as tags do and notes do not."""
    entries = as_text(cells.columns[name])
    stamps = time.text(cells)
    if not 1 < len(pc.unique(entries)) <= len(entries) / 2:
        return False
    changes = pc.sum(pc.not_equal(entries[1:], entries[:-1])).as_py()
    return len(pc.unique(stamps)) < 0.75 * len(stamps) or changes > 0.75 * (len(entries) - 1)
