"""Scored rows: the plain tables from which events and reports are made."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class ScoredRows:
    """Tables on the index of the data that were scored.

    Attributes:
        scores: `score`, `limit`, `exceeds`, `alarm`, `state`, and each statistic with its limit.
        contributions: Each sensor's share of the score.
        observed: What each sensor read.
        expected: What the model expected it to read.
        starts: True where a row follows a gap or begins a new run.
        standing: Each sensor's standing shift in its own units, NaN where it has none. None if the model
            tracks no such shifts.
        inputs: What the operating conditions read, if there are any.
    """

    scores: pd.DataFrame
    contributions: pd.DataFrame
    observed: pd.DataFrame
    expected: pd.DataFrame
    starts: np.ndarray
    standing: pd.DataFrame | None = field(default=None, kw_only=True)
    inputs: pd.DataFrame | None = field(default=None, kw_only=True)


def cut(rows: ScoredRows, piece: slice) -> ScoredRows:
    """Some of the rows, by position."""
    tables = {each.name: getattr(rows, each.name) for each in fields(ScoredRows)}
    return ScoredRows(
        **{name: getattr(table, "iloc", table)[piece] for name, table in tables.items() if table is not None}
    )


def in_pieces(rows: ScoredRows, most: int) -> Iterator[ScoredRows]:
    """The same rows, at most so many at a time, so that what is worked out from them stays small."""
    for start in range(0, len(rows.starts), most):
        yield rows if len(rows.starts) <= most else cut(rows, slice(start, start + most))
