"""Angles, counters, modes and held tags, from training to batches, streams and the ONNX graph."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import nbtorch
from nbtorch import Monitor
from nbtorch.errors import ConfigError, NbtorchWarning
from nbtorch.signals.interpolation import interpolated_columns, piece_length

pytestmark = pytest.mark.filterwarnings("ignore::nbtorch.NbtorchWarning")

SHEET = {
    "vane": {"kind": "angle"},
    "yaw": {"kind": "angle", "unit": "°", "description": "Nacelle direction"},
    "tilt": {"kind": "angle"},
    "meter": {"kind": "counter"},
    "lab": {"hold": "7min"},
    "flow": {"low": 0, "high": 100},
}


@pytest.fixture(scope="module")
def site(plant):
    def simulate(rows, seed):
        frame, random = plant(rows, seed), np.random.default_rng(seed)
        wind, steps = np.cumsum(random.normal(2, 8, rows)), np.arange(rows)
        grade = np.array(["thin", "thick", "extra"])[steps // 50 % 3]
        return frame.assign(
            vane=(wind + random.normal(0, 2, rows)) % 360,
            yaw=(wind + random.normal(0, 2, rows)) % 360,
            tilt=(frame["load"] - 100 + random.normal(0, 1, rows)) % 360,
            meter=np.cumsum(frame["load"] / 60 + random.normal(0, 0.02, rows)),
            lab=(frame["level"] + random.normal(0, 0.1, rows)).where(steps % 5 == 0),
            temperature=frame["temperature"] + 12.0 * (grade == "thick") - 12.0 * (grade == "extra"),
            grade=grade,
        )

    return simulate


@pytest.fixture(scope="module")
def monitor(site, tmp_path_factory):
    path = tmp_path_factory.mktemp("signals") / "model.ckpt"
    Monitor(sensors=SHEET).fit(site(2400, 0)).save(path)
    return nbtorch.load(path)


@pytest.fixture(scope="module")
def untidy(site):
    frame = site(200, 1)
    frame.loc[frame.index[60:], "meter"] -= frame["meter"].iloc[60]
    frame.loc[frame.index[20:23], ["meter", "vane", "grade"]] = np.nan
    frame.loc[frame.index[100:110], "grade"] = "new"
    frame.loc[frame.index[130:160], "lab"] = np.nan
    frame.loc[frame.index[170], "flow"] = -5
    frame.loc[frame.index[180:], "yaw"] += 90
    return frame


def test_a_healthy_site_is_quiet(monitor, site):
    assert (
        monitor.inputs_ == ["grade"]
        and monitor.summary_["sheet"]["yaw"]["description"] == "Nacelle direction"
    )
    assert monitor.detect(site(900, 2)).scores["alarm"].mean() < 0.03


@pytest.mark.parametrize(("name", "shift"), [("yaw", 25), ("tilt", -12)])
def test_an_angle_deviates_the_short_way_round(monitor, site, name, shift):
    new = site(400, 2)
    new.loc[new.index[300:], name] = (new[name] + shift) % 360
    result = monitor.detect(new)
    assert result.scores["alarm"][300:].mean() > 0.9 and result.observed[name].equals(new[name])
    assert (result.observed - result.expected)[name][300:].median() == pytest.approx(shift, rel=0.3)


def test_readings_follow_the_sheet(monitor, untidy):
    result = monitor.detect(untidy)
    increase = untidy["meter"].interpolate().diff()
    increase.iloc[[20, 21, 22, 60, 61]] = np.nan
    np.testing.assert_allclose(result.observed["meter"], increase, atol=1e-6)
    assert result.observed["lab"].equals(untidy["lab"].ffill(limit=7))
    assert np.flatnonzero(result.observed["flow"].isna()).tolist() == [170]
    assert np.flatnonzero(result.scores["state"] == "unknown").tolist() == list(range(100, 110))
    assert not result.scores["alarm"][:180].any()


def test_a_fault_within_the_range_of_other_modes_is_found(monitor, site):
    new = site(300, 3)
    new.loc[new.index[150:200], "temperature"] += 12
    assert monitor.detect(new).events["sensors"][0][0] == "temperature"


def test_samples_and_a_resumed_stream_agree_with_the_batch(monitor, untidy, tmp_path):
    stream = monitor.stream()
    scores = [stream.update(row).score for _, row in untidy[:61].iterrows()]
    assert stream.explain().loc["yaw", "observed"] == untidy["yaw"].iloc[60]
    stream.save(tmp_path / "state.ckpt")
    scores += monitor.stream(resume=tmp_path / "state.ckpt").extend(untidy[61:]).scores["score"].tolist()
    np.testing.assert_allclose(scores, monitor.detect(untidy).scores["score"], rtol=1e-4)


def test_the_onnx_graph_takes_raw_readings(monitor, untidy, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    nbtorch.export_onnx(monitor, tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx", providers=["CPUExecutionProvider"])
    about = {key: json.loads(text) for key, text in session.get_modelmeta().custom_metadata_map.items()}
    codes = untidy["grade"].map(about["modes"]["grade"] | {"new": -1})
    feeds = {"rows": untidy.assign(grade=codes)[about["columns"]].to_numpy()} | {
        f"memory.{key}": np.array(m["values"], m["dtype"]).reshape(m["shape"])
        for key, m in about["initial_memory"].items()
    }
    score, state, expected = session.run(["score", "state", "expected"], feeds)
    result = monitor.detect(untidy)
    np.testing.assert_allclose(score, result.scores["score"], rtol=1e-4)
    np.testing.assert_allclose(expected, result.expected, rtol=1e-4, atol=1e-3)
    assert [about["labels"]["state"][code] for code in state] == result.scores["state"].tolist()


def test_kinds_are_guessed_with_a_warning_that_the_sheet_settles(site):
    normal = site(1200, 0).drop(columns="lab")
    with pytest.warns(NbtorchWarning, match="'vane', 'yaw', 'tilt' as an angle; 'meter' as a counter"):
        Monitor("pca").fit(normal)
    settled = Monitor("pca", sensors={"meter": {"kind": "ignored"}, "tilt": {"kind": "measurement"}}).fit(
        normal
    )
    assert "meter" not in settled.columns_ and settled.summary_["sheet"]["tilt"]["kind"] == "measurement"


def test_a_mode_is_a_running_condition(plant):
    normal = plant(900).assign(state=np.repeat(["Run", "Idle", "Run", "Wash", "Run", "Run"], 150))
    monitor = Monitor("pca", running={"column": "state", "modes": ["RUN"]}).fit(normal)
    states = monitor.detect(plant(4, 1).assign(state=["run", "Idle", "Wash", "Purge"])).scores["state"]
    assert states.tolist() == ["normal", "stopped", "stopped", "unknown"] and not monitor.inputs_
    with pytest.raises(ConfigError, match="Did you mean 'Run'"):
        Monitor(running={"column": "state", "modes": "Rn"}).fit(normal)
    with pytest.raises(ConfigError, match=r"running\.modes"):
        Monitor(running={"column": "state", "above": 0}).fit(normal)
    with pytest.raises(ConfigError, match="cannot be judged"):
        Monitor(target="state").fit(normal)


def test_adaptation_learns_a_new_mode(site):
    normal, later = (site(900, seed).drop(columns="lab") for seed in (0, 1))
    later = later.assign(grade=later["grade"].replace("extra", "new")).shift(1, freq="D")
    adaptation = nbtorch.Adaptation().start(Monitor("pca").fit(normal), normal).log(later)
    assert "grade" in adaptation.pending["description"].iloc[0]
    monitor, _ = adaptation.approve("all").refit()
    assert (monitor.detect(later).scores["state"] == "normal").mean() > 0.9
    assert monitor.summary_["sheet"]["meter"]["kind"] == "counter"


def test_no_lag_crosses_a_cut_that_is_shorter_than_a_gap(plant):
    frame = nbtorch.read_table(plant(600), exclude="2025-01-01T03:00/2025-01-01T03:01")
    monitor = Monitor("pca", max_step="1h").fit(frame)
    assert monitor.summary_["training_runs"] == 2
    assert np.flatnonzero(monitor.detect(frame).starts[1:]).tolist() == [179]


@pytest.mark.parametrize("how", ["lines", "coarse lines", "steps"])
def test_interpolated_training_data_do_not_make_raw_data_a_fault(plant, how):
    def compressed(frame):
        if how == "steps":
            return frame[::8].reindex(frame.index).ffill()
        kept = frame.where(np.random.default_rng(0).random(frame.shape) < 0.12)
        return kept.interpolate().dropna().round(4 if how == "lines" else 1)

    with pytest.warns(NbtorchWarning, match="straight lines or steps"):
        monitor = Monitor().fit(compressed(plant(2000)))
    new = plant(800, 1)
    assert monitor.detect(compressed(new)).scores["alarm"].mean() < 0.03
    new.loc[new.index[600:], "flow"] += 16
    alarms = monitor.detect(new).scores["alarm"]
    assert alarms[:600].mean() < 0.03 and alarms[600:].mean() > 0.9


def test_one_interpolated_analyser_among_raw_sensors_gets_no_noise(plant):
    frame = plant(3000).round(4)
    frame["pressure"] = frame["pressure"].where(np.arange(3000) % 6 == 0).interpolate().round(4)
    assert frame.columns.get_loc("pressure") in interpolated_columns(frame.to_numpy())
    (warning,) = nbtorch.Monitor("pca").fit(frame).summary_["reading_warnings"]
    assert "'pressure' lie on straight lines" in warning and "Noise was added" not in warning


def test_smooth_signals_and_ramps_are_not_taken_for_interpolation(plant):
    rows = np.arange(3000)
    signals = [np.sin(rows / 40), np.abs(rows % 100 - 50) / 3, rows // 10, plant(3000)["flow"].to_numpy()]
    assert not any(
        piece_length(signal.astype(float).round(digits)) for signal in signals for digits in (1, 3, 9)
    )
    analysed = plant(900).assign(level=lambda frame: frame["level"][::5].reindex(frame.index).ffill())
    assert not interpolated_columns(analysed.to_numpy())


def test_a_time_column_protects_gaps(plant):
    frame = pd.concat([plant(300), plant(300, 1).shift(1, freq="D")]).reset_index()
    assert Monitor("pca").fit(frame).summary_["training_runs"] == 2


def test_scikit_learn_clones_monitors_and_forecasters(monitor):
    for original in (monitor, nbtorch.Forecaster(target="flow", inputs="load")):
        copy = clone(original)
        assert repr(copy) == repr(original) and not copy.learned()


def test_a_monitor_keeps_a_reading_on_the_edge_of_the_valid_range(plant):
    monitor = nbtorch.Monitor("pca", sensors={"flow": {"low": 0, "high": 80}}).fit(plant(400))
    new = plant(4, seed=1).assign(flow=[-0.1, 0, 80, 80.1])
    assert monitor.detect(new).observed["flow"].notna().tolist() == [False, True, True, False]
