"""The sensor sheet: what each tag is, in the user's words."""

import codecs
import io
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import pandas as pd

from nbtorch.data.columns import folded
from nbtorch.data.runs import to_seconds
from nbtorch.errors import ConfigError
from nbtorch.files import append_csv, atomic_write

KINDS = ("measurement", "input", "angle", "counter", "mode", "label", "ignored")
NUMBER_FIELDS = ("low", "high", "deadband")


@dataclass(frozen=True)
class Tag:
    """One row of the sheet. None leaves a field open.

    Attributes:
        low: With `high`, the valid range. A reading outside it is missing.
        deadband: A deviation, in the tag's unit, that is too small to matter.
        hold: For how many seconds a reading stands in for those that do not come.
    """

    description: str | None = None
    unit: str | None = None
    kind: str | None = None
    low: float | None = None
    high: float | None = None
    deadband: float | None = None
    hold: float | None = None

    def plain(self) -> dict[str, Any]:
        """The fields that are filled in."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def over(self, other: "Tag") -> "Tag":
        """These fields, and where they are open those of `other`."""
        return replace(other, **self.plain())


FIELDS = [field.name for field in fields(Tag)]
_BLANK = Tag()


class Sheet(dict[str, Tag]):
    """Tags by name. It is not changed once it has been asked for a tag."""

    @classmethod
    def from_plain(cls, stored: Mapping[str, Mapping[str, Any]] | None) -> "Sheet":
        """The sheet that `plain` gave. A user's own goes through `reading.sheet_file.read_sheet`."""
        return cls({name: Tag(**facts) for name, facts in (stored or {}).items()})

    @cached_property
    def _by_folded(self) -> dict[str, Tag]:
        return {folded(name): tag for name, tag in self.items()}

    def of(self, name: object) -> Tag:
        """The row of a column, whatever its letter case and spaces; a blank one if there is none."""
        return (self.get(str(name)) or self._by_folded.get(folded(name), _BLANK)) if self else _BLANK

    def over(self, other: "Sheet") -> "Sheet":
        """This sheet, and where it is silent `other`."""
        return Sheet({name: self.of(name).over(other.of(name)) for name in other | self})

    def named(self, *kinds: str) -> list[str]:
        """The tags of these kinds."""
        return [name for name, tag in self.items() if tag.kind in kinds]

    def plain(self) -> dict[str, dict[str, Any]]:
        """The sheet as plain values, which a checkpoint can hold."""
        return {name: tag.plain() for name, tag in self.items()}

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write a CSV file for a spreadsheet."""
        table = pd.DataFrame([vars(tag) for tag in self.values()], pd.Index(list(self), name="tag"), FIELDS)
        table = table.astype(dict.fromkeys(NUMBER_FIELDS, float))
        table["hold"] = [None if tag.hold is None else hold_as_text(tag.hold) for tag in self.values()]
        append_csv(content := io.BytesIO(), table)
        with atomic_write(path) as file:
            # With the mark even if all is ASCII, so that Excel saves a unit such as °C in UTF-8.
            file.write(codecs.BOM_UTF8 + content.getvalue().removeprefix(codecs.BOM_UTF8))


def hold_in_seconds(option: str, value: object) -> float:
    """A user's age: a duration, `forever` or true, or `no` or false."""
    word = str(value).strip().lower()
    if word in ("forever", "true", "inf", "yes"):
        return math.inf
    if word in ("no", "false", "0", "0.0"):
        return 0.0
    try:
        return to_seconds(option, value)
    except ConfigError:
        raise ConfigError(
            f"{option} must be a duration such as 15min, forever or no, not {value!r}."
        ) from None


def hold_as_text(seconds: float) -> str:
    """What `hold_in_seconds` reads back exactly."""
    if not 0 < seconds < math.inf:
        return "forever" if seconds else "no"
    for unit, length in (("D", 86400), ("h", 3600), ("min", 60)):
        if seconds % length == 0:
            return f"{seconds / length:.0f}{unit}"
    return f"{seconds:.6f}".rstrip("0").rstrip(".") + "s"
