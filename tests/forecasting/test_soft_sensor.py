import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter
from sklearn.linear_model import RidgeCV

import nbtorch
from nbtorch import ConfigError, DataError, NbtorchWarning, SoftSensor
from nbtorch.cli.main import main
from nbtorch.data.healthy import Healthy
from nbtorch.forecasting.blend.family import TrainingSet
from nbtorch.forecasting.blend.response import Response
from nbtorch.models.predictor import Purpose
from nbtorch.training.training import Training

SPLIT, INPUTS = 4000, ["reflux", "feed"]


def column(rows=6000):
    """Minutes of a drifting plant: its inputs, the true purity, and lab results about every half hour."""
    random = np.random.default_rng(0)
    reflux, feed = lfilter([0.3], [1, -0.95], random.normal(size=(2, rows)))
    truth = (
        90 + lfilter([0, 0, 0.5], [1, -0.5], reflux) - 0.7 * feed + 0.02 * random.normal(size=rows).cumsum()
    )
    sampled = np.arange(0, rows - 30, 30) + random.integers(0, 20, rows // 30 - 1)
    lab = np.full(rows, np.nan)
    lab[sampled] = truth[sampled] + random.normal(0, 0.05, len(sampled))
    index = pd.date_range("2025-01-01", periods=rows, freq="min", name="time")
    return pd.DataFrame({"reflux": reflux, "feed": feed, "purity": lab}, index), truth


DATA, TRUTH = column()


@pytest.fixture(scope="module")
def sensor():
    return SoftSensor("purity").fit(DATA[:SPLIT])


def rmse(estimate):
    return np.sqrt(np.mean((np.asarray(estimate)[SPLIT:] - TRUTH[SPLIT:]) ** 2))


def test_it_beats_ridge_regression_and_its_intervals_hold(sensor):
    lagged = pd.concat([DATA[INPUTS].shift(lag).bfill() for lag in range(6)], axis=1).to_numpy()
    known = np.flatnonzero(DATA["purity"][:SPLIT].notna())
    ridge = rmse(RidgeCV().fit(lagged[known], DATA["purity"].iloc[known]).predict(lagged))
    table = sensor.estimate(DATA)
    assert rmse(table["estimate"]) < 0.4 * ridge
    assert rmse(sensor.estimate(DATA[INPUTS])["estimate"]) < 1.05 * ridge
    later = table[SPLIT:].dropna()
    assert 0.8 < later["reading"].between(later["lower"], later["upper"]).mean() < 0.99


def late_effect(seed, every, by_readings):
    """The effect that a fit under drift gives the inputs of over 30 rows ago, which truly have none."""
    random = np.random.default_rng(seed)
    inputs = lfilter([0.3], [1, -0.95], random.normal(size=(3000, 4)), axis=0)
    truth, rows = lfilter([0, 0.5], [1, -0.5], inputs[:, 0]) - inputs[:, 1], np.arange(3000)
    lab = truth + 0.02 * random.normal(size=3000).cumsum() + random.normal(0, 0.3, 3000)
    run = np.column_stack([np.where(rows % every, np.nan, lab), inputs])
    record = Healthy([torch.from_numpy(run)], ["lab"], list("abcd"))
    response = Response().fit(TrainingSet(record, Purpose(4), Training(), by_readings))
    earlier = np.vstack([inputs[:1470], np.zeros((30, 4))])
    return abs(np.diff([response(own, np.array([1499])).item() for own in (earlier, 0 * earlier)]).item())


def test_recent_inputs_are_favoured_only_while_readings_are_few():
    favoured, plain = (np.mean([late_effect(seed, 30, own) for seed in range(12)]) for own in (True, False))
    assert favoured < 0.5 * plain
    assert late_effect(0, 3, True) == late_effect(0, 3, False)


@pytest.mark.parametrize(("delay", "rows"), [(None, 1), ("45min", 46), (10, 11)])
def test_a_reading_counts_only_once_it_is_known(sensor, delay, rows):
    late = sensor.clone(delay=delay).adopt(sensor)
    row = int(np.flatnonzero(DATA["purity"].notna())[150])
    changed = DATA.copy()
    changed.iloc[row, 2] += 0.3
    moves = (late.estimate(changed) - late.estimate(DATA))["estimate"].abs() > 1e-9
    assert moves.to_numpy().argmax() == row + rows


def test_without_readings_the_interval_is_wider_but_does_not_grow(sensor):
    updated, alone = (table["upper"] - table["lower"] for table in map(sensor.estimate, (DATA, DATA[INPUTS])))
    assert alone.mean() > 1.5 * updated.mean()
    assert alone[-1000:].mean() == pytest.approx(alone[:1000].mean(), rel=0.25)


def test_results_that_are_held_or_off_the_clock_count_once(sensor):
    held = sensor.estimate(DATA.ffill())
    np.testing.assert_allclose(held["estimate"][SPLIT:], sensor.estimate(DATA)["estimate"][SPLIT:], atol=1e-6)
    apart = pd.concat([DATA[INPUTS], DATA[["purity"]].dropna().shift(freq="10s")]).sort_index()
    table = sensor.estimate(apart)
    assert table["reading"].count() == DATA["purity"].count()
    np.testing.assert_allclose(table["estimate"][DATA.index], sensor.estimate(DATA)["estimate"])


def test_a_dead_input_gives_no_estimate(sensor):
    broken = DATA.copy()
    broken.iloc[5000:5100, 0] = np.nan
    with pytest.warns(NbtorchWarning, match="no estimate in 100 rows"):
        assert sensor.estimate(broken)["estimate"][5000:5100].isna().all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: SoftSensor(None), ConfigError, "one column"),
        (lambda: SoftSensor("purity", delay="soon"), ConfigError, "duration"),
        (lambda: SoftSensor("purity").fit(DATA[:300]), DataError, "10 readings"),
        (lambda: SoftSensor("purity").fit(DATA[["purity"]]), DataError, "no column to estimate"),
    ],
)
def test_mistakes_name_their_fix(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_from_the_command_line(tmp_path, capsys):
    DATA[:SPLIT].to_csv(tmp_path / "history.csv")
    DATA[SPLIT:].to_csv(tmp_path / "later.csv")
    DATA[SPLIT:][INPUTS].to_csv(tmp_path / "inputs.csv")
    train = ["train", "task=soft_sensor", f"data.path={tmp_path}/history.csv", "data.target=purity"]
    assert main([*train, f"out={tmp_path}"]) == 0
    assert nbtorch.load(tmp_path / "model.ckpt").summary_["readings"] == DATA["purity"][:SPLIT].count()
    assert "held for" not in capsys.readouterr().err
    use = ["forecast", f"ckpt={tmp_path}/model.ckpt"]
    for name in ("later", "inputs"):
        assert main([*use, f"data.path={tmp_path}/{name}.csv", f"out={tmp_path}/{name}"]) == 0
        assert pd.read_csv(tmp_path / name / "estimate.csv")["estimate"].count() == len(DATA) - SPLIT
    scores = json.loads((tmp_path / "later" / "metrics.json").read_text())
    assert scores["readings"] == DATA["purity"][SPLIT:].count() - 1
    assert scores["estimate"]["rmse"] < 0.3 * scores["last_reading"]["rmse"]
    assert main([*use, f"data.path={tmp_path}/later.csv", "horizon=3"]) != 0
    assert "no meaning for a soft sensor" in capsys.readouterr().err
