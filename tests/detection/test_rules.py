"""The persistence rule against a rolling sum."""

import numpy as np
import pandas as pd
import pytest
import torch

from nbtorch import Persistence


@pytest.mark.parametrize(("k", "n"), [(1, 1), (3, 3), (2, 5)])
def test_an_alarm_is_k_of_the_last_n_rows_in_a_batch_and_row_by_row(k, n):
    exceeds = np.random.default_rng(0).random((200, 2)) < 0.5
    truth = (pd.DataFrame(exceeds).rolling(n, min_periods=1).sum() >= k).to_numpy().tolist()
    rule = Persistence(k, n)
    memory = rule.initial_memory(2)
    assert rule(torch.from_numpy(exceeds), memory)[0].tolist() == truth
    for row, expected in zip(exceeds.tolist(), truth, strict=True):
        alarms, memory = rule.step(row, memory)
        assert alarms == expected
