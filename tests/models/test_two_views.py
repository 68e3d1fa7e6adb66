"""The default monitor as a user meets it, and its regressions against scikit-learn."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter
from sklearn.linear_model import LinearRegression

import nbtorch
from nbtorch import Monitor
from nbtorch.data.healthy import Healthy
from nbtorch.datasets.simulators import condenser
from nbtorch.datasets.tennessee_eastman import TennesseeEastman, read_run
from nbtorch.errors import ConfigError
from nbtorch.models.two_views import equations, folds, scoring, selection
from nbtorch.models.two_views.model import TwoViews


@pytest.fixture(scope="module")
def monitor(plant):
    return Monitor().fit(plant(5000))


def changed(frame, sensor, by, rows=slice(500, None)):
    frame = frame.copy()
    frame.iloc[rows, frame.columns.get_loc(sensor)] += by
    return frame


def exceeds(monitor, frame):
    return monitor.detect(frame).scores["exceeds"].to_numpy()


def longest_event(monitor, frame):
    events = monitor.detect(frame).events
    return events.loc[events["rows"].idxmax()]


def test_forward_selection_picks_and_fits_as_scikit_learn_does():
    random = np.random.default_rng(0)
    values = random.normal(size=(3000, 8)) @ (np.eye(8) + 0.3 * random.normal(size=(8, 8))) + 2
    values[:, 0] = 3 * values[:, 5] - values[:, 2] + 0.5 * values[:, 7] + random.normal(size=3000)
    by_fold = torch.from_numpy(np.c_[values, np.ones(3000)]).view(5, 600, 9)
    chosen = selection.select(by_fold.mT @ by_fold, torch.tensor([0]), torch.arange(8)[None] > 0, size=9)
    picks = chosen.picks[-1, 0, : chosen.counts[0]].tolist()
    assert sorted(picks) == [2, 5, 7]
    for fit, rows in ((-1, values), (0, values[600:])):
        truth = LinearRegression().fit(rows[:, chosen.picks[fit, 0, :3]], rows[:, 0])
        np.testing.assert_allclose(chosen.weights[fit, 0], np.r_[truth.coef_, np.zeros(6)], atol=1e-3)
        assert chosen.intercept[fit, 0] == pytest.approx(truth.intercept_, abs=2e-3)


def test_the_features_are_lags_and_smoothed_pasts(monitor, plant):
    regressions, new = monitor.model_._regressions, plant(600, seed=1)
    memory = scoring.initial_memory(regressions)
    views, _ = scoring.advance(regressions, torch.tensor(new.to_numpy()), memory, details=True)
    x = (new - regressions.offset.numpy()) / regressions.unit.numpy()
    blocks = [
        x,
        x.shift(1),
        x.shift(2),
        *(x.ewm(alpha=rate, adjust=False).mean().shift() for rate in equations.RATES),
    ]
    np.testing.assert_allclose(views.features[500:], pd.concat(blocks, axis=1)[500:], atol=1e-6)


def test_a_wide_table_is_fitted_in_groups_of_related_sensors():
    def table(seed):
        random = np.random.default_rng(seed)
        return pd.DataFrame(np.tile(random.normal(size=(600, 35)), 4) + 0.1 * random.normal(size=(600, 140)))

    monitor = Monitor().fit(table(0))
    for sensor, neighbours in monitor.summary_["neighbours"].items():
        assert int(neighbours[0]) % 35 == int(sensor) % 35
    assert longest_event(monitor, changed(table(1), 77, 1.0, slice(300, None)))["sensors"] == ["77"]


def test_a_huge_record_is_sampled_from_end_to_end(monkeypatch):
    monkeypatch.setattr(folds, "_MOST_ROWS", 4000)
    rows = torch.arange(50_000.0)[:, None]
    found = folds.stretches(Healthy(list(rows.split(7000)), ["a"], []))
    assert sum(len(run) for _, run in found) == 4000
    assert all(first == run[0, 0] for first, run in found)
    assert (found[0][0], found[-1][1][-1, 0]) == (0, 49_999)


@pytest.mark.parametrize("rate", [0.05, 0.01, 0.002])
def test_keeps_its_false_alarm_rate(plant, rate):
    monitor = Monitor(false_alarm_rate=rate).fit(plant(10_000))
    assert rate / 8 < exceeds(monitor, plant(40_000, seed=1)).mean() < 1.5 * rate


@pytest.mark.parametrize(("sensor", "bias"), [("flow", -1.0), ("temperature", 2.0), ("vibration", 0.05)])
def test_names_a_biased_sensor_with_the_size_of_its_bias(monitor, plant, sensor, bias):
    event = longest_event(monitor, changed(plant(1000, seed=1), sensor, bias))
    assert event["sensors"][0] == sensor
    assert event["deviations"][0] == pytest.approx(bias, rel=0.15)
    assert 490 <= event["first_row"] <= 515


def test_the_cross_view_sees_a_drift_far_below_a_sensors_own_range():
    def pair(seed):
        random = np.random.default_rng(seed)
        common, own = (lfilter([1], [1, -0.98], random.normal(size=6000)) for _ in range(2))
        return pd.DataFrame({"a": 10 * common + own / 5, "b": 10 * common})

    drifting = changed(pair(1), "a", np.linspace(0, 7, 6000), slice(None))
    assert exceeds(Monitor(TwoViews(views=["cross"])).fit(pair(0)), drifting)[-1000:].mean() > 0.5
    keen = Monitor(TwoViews(views=["cross"], keenness=0.6)).fit(pair(0))
    assert exceeds(keen, drifting)[-1000:].mean() > 0.9

    further = changed(pair(1), "a", np.linspace(0, 25, 6000), slice(None))
    scores = Monitor(TwoViews(views=["cross"])).fit(pair(0)).detect(further).scores
    assert (scores["exceeds"] | scores["advisory"]).iloc[-1000:].mean() > 0.9


@pytest.mark.parametrize("bias", [1.0, 10.0, 1e9])
def test_falls_back_soon_after_a_fault(monitor, plant, bias):
    flags = exceeds(monitor, changed(plant(1200, seed=1), "flow", bias, slice(500, 800)))
    assert flags[510:800].mean() > 0.95
    assert flags[880:1000].mean() < 0.05


def test_a_stuck_sensor_is_a_fault_even_at_its_usual_value(plant):
    def table(seed):
        return plant(2000, seed).assign(alone=np.random.default_rng(seed + 9).normal(size=2000))

    new = table(1)
    new.iloc[500:, -1] = 0.0
    event = longest_event(Monitor().fit(table(0)), new)
    assert (event["sensors"][0], event["last_row"]) == ("alone", 1999)
    assert event["first_row"] < 515


def test_awkward_sensors_are_quiet_until_the_constant_one_moves(plant):
    def table(seed):
        frame = plant(4000, seed)
        held = frame["level"].where(np.arange(4000) % 15 == 0).ffill()
        return frame.assign(constant=7.3, twin=frame["flow"], pressure=frame["pressure"].round(), level=held)

    monitor = Monitor().fit(table(0))
    scores = monitor.detect(table(1)).scores
    assert np.isfinite(scores["score"]).all()
    assert scores["exceeds"].mean() < 0.02
    assert longest_event(monitor, changed(table(1), "constant", 0.01))["sensors"][0] == "constant"
    assert longest_event(monitor, changed(table(1), "twin", 0.1))["sensors"][0] in ("twin", "flow")
    # Certain, but a fiftieth of the sensor's deviation.
    assert exceeds(monitor, changed(table(1), "twin", 0.04)).mean() < 0.02


@pytest.mark.parametrize("lost", [["load"], ["temperature"], ["load", "pressure"]])
def test_the_others_stay_monitored_when_sensors_drop_out(monitor, plant, lost):
    new = plant(3000, seed=1)
    new.loc[new.index[300] :, lost] = np.nan
    assert exceeds(monitor, new).mean() < 0.02
    faulty = changed(new, "flow", 3.0)
    assert exceeds(monitor, faulty)[520:].mean() > 0.95
    assert longest_event(monitor, faulty)["sensors"][0] == "flow"


def test_learns_from_a_record_full_of_holes(plant):
    def table(seed):
        frame = plant(5000, seed)
        return frame.mask(np.random.default_rng(seed).random(frame.shape) < 0.1)

    monitor = Monitor().fit(table(0))
    assert exceeds(monitor, table(1)).mean() < 0.025
    assert exceeds(monitor, plant(5000, 1)).mean() < 0.04
    assert exceeds(monitor, changed(table(1), "flow", 1.5))[520:].mean() > 0.8


def test_a_wandering_sensor_is_judged_on_its_changes(plant):
    frame = plant(6000).assign(ambient=np.random.default_rng(3).normal(size=6000).cumsum())
    monitor, later = Monitor().fit(frame[:1500]), frame[1500:]
    assert monitor.summary_["wandering"] == list(monitor.summary_["unwatched"]) == ["ambient"]
    assert exceeds(monitor, later).mean() < 0.02
    assert exceeds(monitor, changed(later, "ambient", 10))[500]


def test_a_network_is_kept_only_where_it_wins(monitor, tmp_path):
    def pump(seed):
        random = np.random.default_rng(seed)
        speed, valve = random.uniform(-1, 1, (2, 2500))
        power = speed**2 + speed * valve + 0.02 * random.normal(size=2500)
        return pd.DataFrame({"speed": speed, "valve": valve, "power": power})

    neural, linear = (Monitor(TwoViews(neural=n), target="power").fit(pump(0)) for n in (True, False))
    assert (neural.summary_["neural"], monitor.summary_["neural"]) == (["power"], [])
    neural.save(tmp_path / "pump.ckpt")
    neural, faulty = nbtorch.load(tmp_path / "pump.ckpt"), changed(pump(1), "power", 0.06)
    assert exceeds(neural, pump(1)).mean() < 0.025
    assert exceeds(neural, faulty)[550:].mean() > 0.9 > 0.3 > exceeds(linear, faulty)[550:].mean()


def test_expects_larger_errors_in_conditions_never_seen():
    def season(mean, seed):
        random = np.random.default_rng(seed)
        ambient = mean + lfilter([0.3], [1, -0.95], random.normal(size=3000))
        return pd.DataFrame(
            {"ambient": ambient, "oil": ambient + 0.01 * ambient**2 + 0.1 * random.normal(size=3000)}
        )

    careful, bold = (
        Monitor(TwoViews(extrapolation=e), inputs="ambient").fit(season(0, 0)) for e in (True, False)
    )
    assert exceeds(careful, season(-6, 1)).mean() < 0.03 < 0.5 < exceeds(bold, season(-6, 1)).mean()
    assert exceeds(careful, changed(season(0, 1), "oil", 0.3))[550:].mean() > 0.9


def test_a_stop_is_no_fault_and_leaves_none_behind(plant):
    def table(seed):
        frame = plant(3000, seed)
        frame.iloc[1000:1200] = 0.0
        frame.iloc[1200:1210, 1:] *= 0.8
        return frame

    running = {"column": "load", "above": 10, "settling": "10min"}
    scores = Monitor(running=running).fit(table(0)).detect(table(1)).scores
    assert np.flatnonzero(scores["state"] == "stopped").tolist() == list(range(1000, 1210))
    assert scores["exceeds"][1210:1400].mean() < 0.03


def test_tennessee_eastman_from_the_two_braatz_files(data_dir):
    runs = pd.read_parquet(data_dir("tep-long") / "normal.parquet").query("run <= 8").groupby("run")
    monitor = Monitor().fit([read_run("d00"), read_run("d00_te")])
    tests = map(TennesseeEastman().tests().get, TennesseeEastman().averages()["mean_18"])
    assert np.mean([exceeds(monitor, test.frame)[160:].mean() for test in tests]) > 0.97
    tests = TennesseeEastman().tests().values()
    assert np.mean([exceeds(monitor, test.frame)[160:].mean() for test in tests]) > 0.88
    assert exceeds(monitor, [run for _, run in runs]).mean() < 0.02
    # Every training run starts from one state, which a model must not come to rely on.
    assert exceeds(monitor, [run[400:] for _, run in runs]).mean() < 0.02


@pytest.mark.parametrize("settings", [{"views": "cross"}, {"views": ["crosss"]}, {"max_lags": 0}])
def test_refuses_bad_settings(settings):
    with pytest.raises(ConfigError, match=next(iter(settings))):
        TwoViews(**settings)


def test_conditions_that_training_met_only_once_raise_no_alarms_when_they_return():
    normal = condenser(10, 0, "cold_water", during=(0.45, 0.55))
    monitor = Monitor(inputs=["load", "water_temperature"]).fit(normal)
    scores = monitor.detect(condenser(4, 50, "cold_water", during=(0, 1))).scores.iloc[200:]
    judged = scores[scores["state"] != "unknown"]
    assert len(judged) > 0.5 * len(scores)
    assert judged["exceeds"].mean() < 0.05
