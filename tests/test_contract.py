"""What every model must do. A model joins by having a file in conf/model."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings, strategies as st
from lightning import LightningModule

import nbtorch
from tests.catalogue import MONITOR_MODELS, configured_model

pytestmark = pytest.mark.filterwarnings("ignore::nbtorch.NbtorchWarning")
FAULT = slice(200, 300)


def new_monitor(name):
    # The Wiener model's own statistic is built to ignore spikes and jumps, which these tests inject.
    statistics = "subspace" if name == "wiener" else None
    training = nbtorch.Training(max_epochs=15)
    return nbtorch.Monitor(configured_model(name), inputs=["load"], statistics=statistics, training=training)


@pytest.fixture(scope="module", params=MONITOR_MODELS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def monitor(name, plant):
    return new_monitor(name).fit(plant(1500, seed=1))


@pytest.fixture(scope="module")
def faulty(plant):
    frame = plant(400, seed=2)
    frame.iloc[FAULT, frame.columns.get_loc("temperature")] += np.linspace(30, 330, 100)
    return frame


@pytest.fixture(scope="module")
def untidy(faulty):
    """A short record with a fault, a missing reading, a missing row and a gap in time."""
    frame = faulty.iloc[140:240].copy()
    frame.iloc[30, 2] = np.nan
    frame.iloc[75] = np.nan
    return frame.drop(frame.index[40:45])


def assert_same(left, right):
    pd.testing.assert_frame_equal(left, right, rtol=1e-7, atol=1e-9, check_freq=False)


def test_the_model_is_a_lightning_module(monitor):
    assert isinstance(monitor.model_, LightningModule)


def test_scores_have_a_row_for_each_row_and_the_fixed_columns(monitor, untidy):
    result = monitor.detect(untidy)
    scores = result.scores
    assert scores.index.equals(untidy.index)
    assert list(scores.columns[:5]) == ["score", "limit", "exceeds", "alarm", "state"]
    assert scores["exceeds"].equals(scores["score"] > scores["limit"])
    assert scores["score"].isna().equals(scores["state"] == "unscored")
    assert scores["state"][untidy.isna().all(axis=1)].tolist() == ["unscored"]
    assert list(result.contributions) == ["flow", "pressure", "temperature", "level", "vibration"]


def test_a_gross_fault_is_found_and_its_sensor_named(monitor, faulty):
    result = monitor.detect(faulty)
    assert result.scores["exceeds"].iloc[FAULT].mean() > 0.5
    # At the first faulty row: after it, a model that reads the past spreads the fault to other sensors.
    assert result.contributions.iloc[FAULT.start].idxmax() == "temperature"


def test_false_alarms_stay_near_the_target_rate(monitor, plant):
    assert monitor.detect(plant(5000, seed=3)).scores["exceeds"].mean() < 0.035


def test_a_score_ignores_later_rows(monitor, faulty):
    assert_same(monitor.detect(faulty.iloc[:210]).scores, monitor.detect(faulty).scores.iloc[:210])


def test_no_lag_crosses_a_run_or_a_gap(monitor, faulty):
    first, second = faulty.iloc[150:260], faulty.iloc[310:]
    alone, joined = monitor.detect(second), monitor.detect(pd.concat([first, second]))
    assert_same(monitor.detect([first, second]).scores.loc[1], alone.scores)
    assert_same(joined.expected.iloc[len(first) :], alone.expected)
    if not any(statistic.lasting for statistic in monitor.observer_.statistics_):  # Baselines outlast a gap.
        assert_same(joined.scores.iloc[len(first) :], alone.scores)


def test_columns_align_by_name(monitor, faulty):
    shuffled = (
        faulty[faulty.columns[::-1]].rename(columns=lambda name: f" {name.upper()}").assign(note="text")
    )
    assert_same(monitor.detect(shuffled).scores, monitor.detect(faulty).scores)
    with pytest.raises(nbtorch.DataError, match="'level'"):
        monitor.detect(faulty.drop(columns="level"))


def test_a_stream_of_samples_equals_the_batch(monitor, untidy):
    live = monitor.stream()
    samples = [live.update(row) for _, row in untidy.iterrows()]
    assert_same(pd.DataFrame(samples, index=untidy.index), monitor.detect(untidy).scores)


@settings(max_examples=6)
@given(cuts=st.sets(st.integers(1, 94), max_size=5))
def test_any_split_with_saving_in_between_equals_the_batch(monitor, untidy, tmp_path_factory, cuts):
    saved, pieces = tmp_path_factory.mktemp("stream") / "state.ckpt", []
    monitor.stream().save(saved)
    shapes = {key: value.shape for key, value in monitor.stream().state().memory_.items()}
    for start, stop in itertools.pairwise([0, *sorted(cuts), len(untidy)]):
        live = monitor.stream(resume=saved)
        pieces.append(live.extend(untidy.iloc[start:stop]))
        live.save(saved)
        assert {key: value.shape for key, value in live.state().memory_.items()} == shapes
    whole = monitor.detect(untidy)
    assert_same(pd.concat(piece.scores for piece in pieces), whole.scores)
    assert_same(pd.concat(piece.contributions for piece in pieces), whole.contributions)


def test_a_checkpoint_holds_plain_values_and_scores_the_same_without_a_trainer(
    monitor, untidy, tmp_path, monkeypatch
):
    monitor.save(tmp_path / "model.ckpt")
    assert (
        torch.load(tmp_path / "model.ckpt", weights_only=True)["format_version"]
        == nbtorch.checkpoint.FORMAT_VERSION
    )
    monkeypatch.setattr("lightning.Trainer.__init__", None)
    loaded = nbtorch.load(tmp_path / "model.ckpt")
    pd.testing.assert_frame_equal(
        loaded.detect(untidy).scores, monitor.detect(untidy).scores, check_exact=True
    )


def test_calibrating_moves_the_limit_and_not_the_model(monitor, plant, tmp_path):
    monitor.save(tmp_path / "model.ckpt")
    fresh = plant(5000, seed=3)
    result = nbtorch.load(tmp_path / "model.ckpt").calibrate(0.1).detect(fresh)
    # The sequence model's charts allow for a change of season, so on so steady a plant its rate is a ceiling.
    least = 0.01 if monitor.model_.kind == "sequence" else 0.03
    assert least < result.scores["exceeds"].mean() < 0.17
    assert_same(result.expected, monitor.detect(fresh).expected)


def test_a_fit_repeats_forgets_the_one_before_and_leaves_no_trace(  # noqa: PLR0913 (fixtures and parameters)
    name, monitor, plant, faulty, tmp_path, monkeypatch, capfd
):
    monkeypatch.chdir(tmp_path)
    random_state = torch.get_rng_state()
    again = new_monitor(name).fit(plant(400, seed=9)[["load", "flow", "level"]]).fit(plant(1500, seed=1))
    assert_same(again.detect(faulty).scores, monitor.detect(faulty).scores)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")


def test_a_wild_reading_is_never_normal_and_is_forgotten(monitor, plant):
    frame = plant(1200, seed=4)
    frame.iloc[100:104, 2] = [1e300, -1e300, 3.4e38, 1e300]
    scores = monitor.detect(frame).scores
    assert scores["exceeds"].iloc[100]
    assert scores["state"].iloc[100:104].isin(["fault", "unknown"]).any()
    assert np.isfinite(scores["score"].iloc[-300:]).all()
    assert scores["exceeds"].iloc[-300:].mean() < 0.2


@pytest.mark.parametrize("trouble", ["constant and twin", "few rows", "wide", "holes", "large"])
def test_awkward_training_data_give_finite_scores_or_a_clear_error(name, plant, trouble):
    frame = plant(300, seed=5)
    random = np.random.default_rng(0)
    frame = {
        "constant and twin": lambda: frame.assign(valve=1.0, twin=frame["flow"], empty=np.nan),
        "few rows": lambda: frame.iloc[:31],
        "wide": lambda: frame.iloc[:45].assign(**{f"s{n}": random.normal(size=45) for n in range(50)}),
        "holes": lambda: frame.mask(random.random(frame.shape) < 0.01),
        "large": lambda: frame * 1e18,
    }[trouble]()
    monitor = new_monitor(name).clone(training=nbtorch.Training(max_epochs=2))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            monitor.fit(frame)
    except nbtorch.DataError:
        assert trouble in ("few rows", "wide")
        return
    scores = monitor.detect(frame).scores
    assert np.isfinite(scores["limit"]).all()
    assert np.isfinite(scores["score"]).mean() > 0.3


def test_scoring_names_no_device(monitor, tmp_path):
    monitor.save(tmp_path / "model.ckpt")
    scorer = nbtorch.load(tmp_path / "model.ckpt").scorer().to("meta")
    scored, _ = scorer(torch.empty(4, 6, dtype=torch.float64, device="meta"), scorer.initial_state())
    assert {column.device.type for column in scored.columns.values()} == {"meta"}


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_training_on_a_gpu_gives_a_monitor_that_scores_on_the_cpu(name, plant, faulty):
    training = nbtorch.Training(max_epochs=15, accelerator="gpu")
    monitor = new_monitor(name).clone(training=training).fit(plant(1500, seed=1))
    assert monitor.detect(faulty).scores["exceeds"].iloc[FAULT].mean() > 0.5
