import numpy as np
import pandas as pd
import torch
from sklearn.preprocessing import MinMaxScaler, StandardScaler

from nbtorch.data.healthy import Healthy
from nbtorch.data.runs import Clock, as_frame
from nbtorch.data.scaling import Scaler


def seconds(values):
    return pd.to_datetime(np.asarray(values), unit="s")


def test_one_missing_row_is_a_gap_on_a_steady_clock():
    index = seconds([0, 60, 120, 240, 300, 361, 420])
    assert Clock.of(index).runs(index) == [slice(0, 3), slice(3, 7)]


def test_a_logger_that_often_skips_a_beat_is_not_cut_there():
    steps = np.tile([1] * 19 + [2], 10)
    steps[100] = 3
    index = seconds(steps.cumsum())
    assert Clock.of(index).runs(index) == [slice(0, 100), slice(100, 200)]


def test_months_and_clock_changes_are_no_gaps():
    for index in (
        pd.period_range("2020-01", periods=30, freq="M"),
        pd.date_range("2025-03-29", periods=72, freq="h", tz="Europe/Paris"),
    ):
        assert len(Clock.of(index).runs(index)) == 1


def test_listed_runs_stay_apart_even_if_their_times_join():
    frame = pd.DataFrame({"a": range(6)}, index=seconds(range(6)))
    index = as_frame([frame.iloc[:2], frame.iloc[2:]]).index
    assert Clock.of(index).runs(index) == [slice(0, 2), slice(2, 6)]


def test_a_record_splits_by_time_across_runs():
    earlier, later = Healthy(list(torch.arange(10.0)[:, None].split([4, 4, 2])), ["a"], []).split(0.3)
    assert [run.flatten().tolist() for run in earlier.runs] == [[0, 1, 2, 3], [4, 5, 6]]
    assert [run.flatten().tolist() for run in later.runs] == [[7], [8, 9]]


def test_scaling_matches_scikit_learn_with_missing_and_constant_columns():
    rows = np.random.default_rng(0).normal(5, 3, size=(50, 3))
    rows[4, 0], rows[:, 2] = np.nan, 0.1
    for method, reference in (("standard", StandardScaler()), ("minmax", MinMaxScaler())):
        scaled = Scaler(method).fit(torch.tensor(rows))(torch.tensor(rows))
        np.testing.assert_allclose(scaled, reference.fit_transform(rows), atol=1e-12)
