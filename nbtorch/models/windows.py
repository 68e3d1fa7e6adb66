"""Windows of consecutive rows, for the models that read the past."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad


def windows_of(runs: list[Tensor], length: int, stride: int) -> Tensor:
    """A window every `stride` rows of each run. NaN fills the last one of a run.

    Shape: [N, length, columns].
    """
    pieces = []
    for run in runs:
        last_start = stride * max(math.ceil((len(run) - length) / stride), 0)
        filled = pad(run, (0, 0, 0, last_start + length - len(run)), value=torch.nan)
        pieces.append(filled.unfold(0, length, stride).mT)
    return torch.cat(pieces)
