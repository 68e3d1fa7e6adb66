"""The record of how files were understood, and the raw cells that pass from a file to the reader."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from nbtorch.errors import DataError
from nbtorch.reading.times.sampling import Sampling

_SKIPPED_LINES_KEPT = 20
_TOLERATED_SHARE_SKIPPED = 0.1
_TOLERATED_LINES_SKIPPED = 3


class AmbiguityError(DataError):
    """The data can be read in two ways, and only an option can settle which."""


@dataclass
class Cells:
    """Consecutive rows of one file, as yet uninterpreted.

    Attributes:
        columns: Text, or typed values where the format has types, by column name.
        lines: The line or row number of each row in its file, counted from 1.
    """

    columns: dict[str, pa.Array]
    lines: pd.Index

    def take(self, rows: np.ndarray) -> "Cells":
        """The rows at the given positions."""
        return Cells({name: column.take(rows) for name, column in self.columns.items()}, self.lines[rows])


@dataclass
class FileReport:
    """How one file was understood.

    Attributes:
        batches: Gives the rows of a table that is no file.
        form: Facts for the user, such as the encoding and the separator.
        columns: The names of all its columns and, in a long table, of its tags.
        unnamed: Columns that had no name in the header and were given one.
        skipped: The first few lines that were left out, each with the reason.
        remarks: What the user should be told, by kind, so that a folder of like files says it once.
    """

    path: Path
    batches: Callable[[], Iterable[pa.RecordBatch]] | None = None
    form: dict[str, str] = field(default_factory=dict)
    separator: str | None = None
    encoding_is_a_guess: bool = False
    columns: dict[str, None] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    descriptions: dict[str, str] = field(default_factory=dict)
    unnamed: set[str] = field(default_factory=set)
    rows: int = 0
    n_skipped: int = 0
    skipped: dict[int, str] = field(default_factory=dict)
    remarks: dict[str, str] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """The file, as messages call it."""
        return self.path.name

    def skip(self, line: int, reason: str) -> None:
        """Record a line that was left out."""
        self.n_skipped += 1
        if len(self.skipped) < _SKIPPED_LINES_KEPT:
            self.skipped[int(line)] = reason

    def check_skipped(self, rows: int) -> None:
        """Refuse a file of which so much was left out that the fault must lie in how it is read."""
        if self.n_skipped > max(_TOLERATED_LINES_SKIPPED, _TOLERATED_SHARE_SKIPPED * rows) or (
            self.n_skipped and not rows
        ):
            line, reason = min(self.skipped.items())
            raise DataError(
                f"{self.n_skipped:,} lines of {self.name} cannot be read, against {rows:,} that can. Line "
                f"{line} {reason}. Fix the file, or set data.separator, data.header or data.time_format."
            )


@dataclass
class ReadReport:
    """How a table was understood.

    Attributes:
        rows: Rows of the whole table, even where it comes in chunks.
        roles: The columns that gave the time, run, label, tag and value.
        sampling: The period, gaps and uneven steps of the time line, if there is one.
        left_out: Columns that are not sensors, each with the reason.
        made_missing: For each sensor, how often each text, infinity or sentinel became a missing value.
        remarks: What the user was warned of, by kind.
        unread_times: Columns that look like the time, in a table that has none.
        cell_units: The unit that the numbers of a column are brought to, where cells carry units.
        sheet: What is stated or guessed of each column, in the fields of the sensor sheet.
    """

    files: list[FileReport] = field(default_factory=list)
    rows: int = 0
    roles: dict[str, str] = field(default_factory=dict)
    sampling: Sampling | None = None
    left_out: dict[str, str] = field(default_factory=dict)
    made_missing: dict[str, Counter[str]] = field(default_factory=dict)
    remarks: dict[str, str] = field(default_factory=dict)
    unread_times: set[str] = field(default_factory=set)
    cell_units: dict[str, str] = field(default_factory=dict)
    sheet: dict[str, dict[str, Any]] = field(default_factory=dict)


def shortened(cell: object, most: int = 40) -> str:
    """Quote a cell for a message."""
    text = str(cell)
    return repr(text if len(text) <= most else text[:most] + "...")
