"""Results as a few plain numbers, small enough to keep and to compare."""

import numpy as np
import pandas as pd
import torch

from nbtorch.files import jsonable
from nbtorch.parts import Part

_STRETCHES = 4


def digest(value):  # noqa: PLR0911 (a case for each type)
    """A part by all that it has learned, an array by a weighted sum, and anything else as JSON holds it."""
    if isinstance(value, Part):
        return {name: digest(item) for name, item in value.learned().items() if name != "fingerprint_"}
    if isinstance(value, torch.Tensor):
        return digest(value.detach().numpy())
    if isinstance(value, np.ndarray):
        sizes = np.nan_to_num(np.abs(value.astype(float)), posinf=0.0).ravel()
        return float(sizes @ (2 + np.cos(np.arange(len(sizes)))))  # The weights notice a change of order.
    if isinstance(value, torch.nn.Module) and not isinstance(value, torch.nn.ModuleList):
        return digest(value.state_dict())
    if isinstance(value, dict):
        return {str(key): digest(item) for key, item in value.items()}
    if isinstance(value, list | tuple | torch.nn.ModuleList | torch.nn.ParameterList):
        return [digest(item) for item in value]
    return jsonable(value)


def by_stretch(table):
    """Each column of a long table: its means over a few stretches, or the counts of its words."""
    found = {}
    for name, column in table.items():
        if pd.api.types.is_numeric_dtype(column):
            parts = np.array_split(column.to_numpy(float).clip(-1e9, 1e9), _STRETCHES)
            found[str(name)] = [jsonable(pd.Series(part).mean()) for part in parts]
        else:
            found[str(name)] = jsonable(column.value_counts().to_dict())
    return found


def rows_of(table):
    """A short table, whole."""
    return jsonable(table.reset_index().to_numpy().tolist())
