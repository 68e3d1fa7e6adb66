"""From a user's fault labels to the truth about each row."""

from typing import Any

import numpy as np
import pandas as pd

from nbtorch.data.times import became
from nbtorch.errors import DataError, listed

HEALTHY = 0
UNLABELLED = -1
MOST_FAULTS = 200

_HEALTHY_WORDS = ("0", "false", "no", "normal", "healthy", "ok", "good", "none", "no_fault", "no fault")
_FAULT_WORDS = ("1", "true", "yes", "fault", "faulty", "anomaly", "abnormal")


def fault_codes(labels: Any, index: pd.Index, healthy: object = None) -> tuple[np.ndarray, list[str]]:
    """A code for each row (`HEALTHY`, `UNLABELLED`, or a fault's number from 1), and the faults' labels.

    Args:
        labels: One for each row of `index`. An empty one means that nothing is known of the row.
        index: The rows that they describe.
        healthy: The label, or list of labels, of a healthy row. None knows 0, False, `normal`, `ok`...
    """
    if np.ndim(labels) != 1 or len(labels) != len(index):
        raise DataError(f"Give one label for each of the {len(index):,} rows, or the name of a label column.")
    is_indexed = isinstance(labels, pd.Series) and not isinstance(labels.index, pd.RangeIndex)
    if is_indexed and not labels.index.equals(index) and not became(labels.index, index):
        raise DataError(
            "The labels have another index than the data. Align them with labels.reindex(data.index)."
        )
    rows, values = pd.factorize(pd.Series(labels).astype(object))
    texts = [_as_text(value) for value in values]
    found = sorted(set(texts) - {""}, key=lambda text: (len(text) if text.isdigit() else np.inf, text))
    if not found:
        raise DataError("All labels are empty. Mark healthy rows with 0, and faulty ones with anything else.")

    named = healthy if isinstance(healthy, list | tuple) else [healthy]
    words = _HEALTHY_WORDS if healthy is None else [_as_text(value).casefold() for value in named]
    faults = [text for text in found if text.casefold() not in words]
    is_all_faulty = len(found) == 1 and (found[0].isdigit() or found[0].casefold() in _FAULT_WORDS)
    if len(faults) > MOST_FAULTS:
        raise DataError(
            f"The labels take {len(found):,} values, so they look like readings. Name a label column."
        )
    if faults == found and not is_all_faulty:
        raise DataError(f"Which of the labels {listed(found)} means healthy? Say it with healthy=...")
    if faults == found and ("" in texts or (rows < 0).any()):
        raise DataError("Only the faulty rows have a label. Give the healthy ones the label 0.")
    numbers = {"": UNLABELLED} | {text: number for number, text in enumerate(faults, start=1)}
    return np.array([*(numbers.get(text, HEALTHY) for text in texts), UNLABELLED])[rows], faults


def _as_text(value: object) -> str:
    """The same text for 1, 1.0 and "1"."""
    text = str(value).strip()
    try:
        return f"{float(text):.15g}"
    except ValueError:
        return text
