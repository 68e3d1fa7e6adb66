"""Batches, judged against the course of the healthy ones."""

import io

import numpy as np
import pandas as pd
import pytest

import nbtorch
from nbtorch import Monitor, read_table
from nbtorch.errors import DataError, NbtorchWarning

pytestmark = pytest.mark.filterwarnings("ignore::nbtorch.NbtorchWarning")


def batches(holds, seed, apart="1h"):
    """Each heats up, holds at its temperature for a time that varies, and cools down."""
    random, tables = np.random.default_rng(seed), []
    for number, hold in enumerate(holds):
        minutes = np.arange(length := random.integers(46, 54))
        heat = np.minimum(np.minimum(25 + 5 * minutes, hold), 30 + 6 * (length - minutes))
        times = pd.Timestamp("2025-01-01") + number * pd.Timedelta(apart) + pd.to_timedelta(minutes, "min")
        noise = random.normal(size=(2, length))
        readings = {"core": heat + 0.3 * noise[0], "vapour": heat / 30 + 0.02 * noise[1]}
        tables.append(pd.DataFrame({"time": times, "lot": f"L{number}", **readings}))
    return pd.concat(tables, ignore_index=True)


@pytest.fixture(scope="module")
def monitor(tmp_path_factory):
    path = tmp_path_factory.mktemp("batches") / "model.ckpt"
    with pytest.warns(NbtorchWarning, match="taken as batches"):
        Monitor().fit(read_table(batches([90] * 30, 0), run="lot")).save(path)
    return nbtorch.load(path)


@pytest.fixture(scope="module")
def new():
    """The third batch holds too low, and the second has lost five rows while it heats up."""
    table = batches([90, 90, 82, 90], 1)
    return table.drop(table.index[table["lot"] == "L1"][3:8])


def test_a_hold_within_the_healthy_range_is_found_in_its_batch_alone(monitor, new):
    result = monitor.detect(read_table(new, like=monitor))
    assert set(result.scores.index[result.scores["alarm"]].get_level_values("run")) == {"L2"}
    assert result.scores["alarm"]["L2"][18:33].all() and result.events["sensors"][0][0] == "core"
    np.testing.assert_allclose(result.expected["core"]["L2"][18:33], 90, atol=0.6)


def test_watch_follows_the_batches_as_detect_does(monitor, new):
    samples = nbtorch.Watcher(monitor, io.BytesIO(new.to_csv(index=False).encode()))
    scores = monitor.detect(read_table(new, like=monitor)).scores["score"]
    np.testing.assert_allclose([sample.score for sample in samples], scores, rtol=1e-4, atol=1e-6)


def test_without_names_a_gap_begins_a_batch_and_an_overrun_is_unknown(monitor):
    table = batches([90, 90], 2).drop(columns="lot")
    assert not monitor.detect(table).scores["alarm"].any()
    endless = table.assign(time=pd.date_range("2025-01-01", periods=len(table), freq="min"))
    assert (monitor.detect(endless).scores["state"][55:] == "unknown").all()


def test_the_onnx_graph_counts_the_rows_of_a_batch(monitor, new, tmp_path):
    pytest.importorskip("onnxruntime")
    assert nbtorch.export_onnx(monitor, tmp_path / "model.onnx", new[new["lot"] == "L2"]) < 1e-4


def test_other_runs_are_not_taken_for_batches(plant):
    side_by_side = read_table(batches([90] * 12, 0, apart="0h"), run="lot")
    continuous = read_table(plant(600).assign(shift=np.arange(600) // 50), run="shift")
    assert not any(Monitor().fit(table).summary_["batch_rows"] for table in (side_by_side, continuous))
    assert Monitor("pca", batches=True).fit(continuous).summary_["batch_rows"] == 50
    with pytest.raises(DataError, match="at least 10 batches"):
        Monitor(batches=True).fit(plant(600))
