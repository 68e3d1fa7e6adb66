"""What the reader knows about a table beyond its numbers. It travels in `frame.attrs`."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import pandas as pd

_KEY = "nbtorch"


@dataclass(frozen=True)
class Provenance:
    """How a table was read.

    Attributes:
        sheet: What is known of each column, in the fields of the sensor sheet.
        options: The reading options that are not tied to one file.
        settled: The kinds of guess that the user has been told of.
        warnings: What every report on the table must repeat.
        cuts: The time, in nanoseconds, of each row that follows an excluded period.
        is_held: Whether readings have been held already, so that an empty cell is a missing one.
    """

    sheet: dict[str, dict[str, Any]] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    settled: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    cuts: list[int] = field(default_factory=list)
    is_held: bool = False

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Self:
        """The provenance of a table. It is empty unless the table came from `read_table`."""
        return cls(**json.loads(frame.attrs.get(_KEY, "{}")))

    @classmethod
    def joined(cls, frames: Sequence[pd.DataFrame]) -> Self:
        """The provenance of several runs together. Where they differ, the first run's is kept."""
        each = [cls.of(frame) for frame in frames]
        return cls(
            {name: facts for own in reversed(each) for name, facts in own.sheet.items()},
            each[0].options,
            each[0].settled,
            list(dict.fromkeys(warning for own in each for warning in own.warnings)),
            sorted({cut for own in each for cut in own.cuts}),
            all(own.is_held for own in each),
        )

    def attach(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Put it on a table, and return the table."""
        if self != Provenance():
            # As one text, because pandas copies attrs deeply in every operation and writes them to Parquet.
            frame.attrs[_KEY] = json.dumps(vars(self))
        return frame

    def remembered(self, columns: Iterable[str]) -> dict[str, Any]:
        """What a model of these columns keeps as `reading_`, for `read_table(..., like=model)`."""
        sheet = {name: self.sheet.get(name, {}) for name in columns}
        sheet |= {name: facts for name, facts in self.sheet.items() if facts.get("kind") == "label"}
        return {"sheet": sheet, "options": self.options, "settled": self.settled}


def reading_warnings(frame: pd.DataFrame) -> list[str]:
    """What every report on a table must repeat, such as that its times could not be read."""
    return Provenance.of(frame).warnings
