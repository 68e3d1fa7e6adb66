"""Baselines, standing advisories, deadbands, `accept`, and what the default says that it can see."""

import numpy as np
import pandas as pd
import pytest
import torch
from statsmodels.tsa.statespace.structural import UnobservedComponents

import nbtorch
from nbtorch import ConfigError, DataError, Monitor
from nbtorch.cli.main import main
from nbtorch.detection.statistics.tracking import recursion, signals
from nbtorch.detection.statistics.tracking.statistic import Tracking
from nbtorch.diagnosis.advisories import AdvisoryTracker
from nbtorch.models.base import Explanation
from nbtorch.results.scored import ScoredRows


@pytest.fixture(scope="module")
def saved(plant, tmp_path_factory):
    path = tmp_path_factory.mktemp("tracking") / "model.ckpt"
    Monitor().fit(plant(5000).assign(setting=7.0)).save(path)
    return path


@pytest.fixture
def monitor(saved):
    return nbtorch.load(saved)


@pytest.fixture(scope="module")
def charts_alone(plant):
    """Without the members that keep a large fault in alarm."""
    return Monitor(statistics="tracking").fit(plant(5000).assign(setting=7.0))


@pytest.fixture(scope="module")
def later(plant):
    def table(rows, start=0, stop=None, seed=1, **shifts):
        frame = plant(rows, seed).assign(setting=7.0)
        for sensor, shift in shifts.items():
            frame.iloc[start:stop, frame.columns.get_loc(sensor)] += shift
        return frame

    return table


def alarms(monitor, frame):
    return monitor.detect(frame).scores["alarm"].to_numpy()


def advisories(*chunks):
    tracker = AdvisoryTracker()
    for chunk in chunks:
        tracker.feed(chunk)
    return tracker.table()


def test_the_signals_of_white_noise_have_the_stated_deviations():
    residual = torch.from_numpy(np.random.default_rng(0).normal(size=(100_000, 2, 1)))
    found, *_ = signals.signals_of(residual, residual[:, 0], signals.initial_filters(residual[0, 0]))
    np.testing.assert_allclose(found.std(0)[:, 0], signals.WHITE_DEVIATION, rtol=0.05)


def test_a_baseline_is_the_kalman_filter_of_a_random_walk():
    random = np.random.default_rng(0)
    series = torch.from_numpy(0.02 * random.normal(size=4000).cumsum() + random.uniform(-1, 1, 4000))[:, None]
    tracking = Tracking()
    tracking.fit([Explanation(series, torch.zeros_like(series), series[:, None])])
    scales, level = tracking._scales, signals.LEVEL
    wander, noise = float(scales.wander[level]), float(scales.noise[level])
    assert 0.02**2 / 4 < wander < 0.02**2 * 4
    found, *_ = signals.signals_of(series[:, None], series, signals.initial_filters(series[0]))
    _, baselines, _ = recursion.trace(scales, found, tracking.start_, 1)
    truth = UnobservedComponents((series - scales.centre[level]).numpy(), "llevel").filter([noise, wander])
    np.testing.assert_allclose(baselines[1000:, level, 0], truth.filtered_state[0, 1000:], atol=1e-4)


def test_a_recalibrated_sensor_ends_as_an_advisory_and_hides_no_second_fault(charts_alone, later):
    monitor = charts_alone
    new = later(6000, 500, flow=6.0)
    new.iloc[4500:4800, new.columns.get_loc("pressure")] += 0.4
    new = new.drop(new.index[3500:3520])  # A gap does not raise the old alarm again.
    result, healthy = monitor.detect(new), monitor.detect(later(6000).loc[new.index])
    alarm = result.scores["alarm"].to_numpy()
    assert alarm[510:2000].mean() > 0.99 and alarm[3000:4400].mean() < 0.02
    assert (result.scores["alarm"] | result.scores["advisory"])[510:].mean() > 0.99
    assert alarm[4500:4780].mean() > 0.9
    assert result.contributions.iloc[4500:4780].sum().idxmax() == "pressure"
    dragged = (result.expected - healthy.expected).iloc[600:4400].mean() / new.std()
    assert dragged.abs().max() < 0.03
    (advisory,) = advisories(result).itertuples()
    assert (advisory.sensor, advisory.until) == ("flow", new.index[-1])
    assert advisory.shift == pytest.approx(6.0, rel=0.05)
    assert advisory.description.endswith("above the expected value, and shows no clear trend.")


def test_the_repair_of_a_standing_shift_is_no_fault(charts_alone, later):
    scores = charts_alone.detect(later(4500, 100, 3500, flow=6.0)).scores
    assert scores["advisory"].iloc[3000:3500].all()
    assert scores["alarm"].iloc[3500:].mean() < 0.03 and not scores["advisory"].iloc[3700:].any()


def test_a_constant_tag_that_moves_is_a_short_event_and_then_an_advisory(monitor, later):
    result = monitor.detect(later(1000, 200, setting=1.0))
    assert result.events["sensors"].iloc[0] == ["setting"]
    assert result.scores["alarm"].iloc[400:].mean() < 0.02
    assert "setting stays at 8, where about 7 is expected" in advisories(result)["description"].item()


def test_a_dead_sensor_ends_as_an_advisory(charts_alone, later):
    new = later(5000)
    new.iloc[100:, new.columns.get_loc("level")] = 20.0
    result = charts_alone.detect(new)
    assert result.scores["alarm"].iloc[150:1500].all() and result.scores["alarm"].iloc[3000:].mean() < 0.03
    assert "level stays at 20" in advisories(result).set_index("sensor")["description"]["level"]


def test_an_advisory_gives_the_trend_of_a_drift_however_the_rows_are_cut(monitor, later):
    new = later(8640)
    new["temperature"] -= np.linspace(0, 18, len(new))  # 3 a day.
    stream = monitor.stream()
    chunked = advisories(*(stream.extend(new.iloc[start : start + 700]) for start in range(0, len(new), 700)))
    whole = advisories(monitor.detect(new))
    pd.testing.assert_frame_equal(chunked, whole)
    drift = whole.set_index("sensor").loc["temperature"]
    assert (drift["shift"], drift["trend"]) == pytest.approx((-18, -3), rel=0.05)
    assert drift["description"].endswith(
        "below the expected value, and the difference is growing by 3 a day."
    )


def test_rows_without_a_standing_shift_give_no_advisory(monitor, later):
    result = monitor.detect(later(5000))
    assert isinstance(result, ScoredRows) and advisories(result).empty


def test_a_deadband_silences_what_is_smaller_and_nothing_larger(monitor, later, plant):
    tolerant = monitor.clone(deadband={"Flow": 2.0}).fit(plant(5000).assign(setting=7.0))
    small, large = later(800, 200, flow=1.0), later(800, 200, flow=3.0)
    assert alarms(monitor, small)[220:].mean() > 0.95
    assert alarms(tolerant, small).mean() < 0.02
    assert alarms(tolerant, large)[220:].mean() > 0.95
    assert 2.0 <= tolerant.summary_["detectable_bias"]["flow"] < 2.3


@pytest.mark.parametrize("deadband", [{"flo": 1.0}, {"flow": -1.0}, {"flow": "1"}, 0.5])
def test_a_wrong_deadband_is_refused(plant, deadband):
    with pytest.raises(ConfigError, match="deadband"):
        Monitor(deadband=deadband).fit(plant(200))


@pytest.mark.parametrize("sensor", ["flow", "temperature", "vibration"])
def test_the_smallest_bias_that_it_names_is_the_one_that_it_finds(monitor, later, sensor):
    bias = monitor.summary_["detectable_bias"][sensor]

    def found(share):
        runs = [later(400, 200, seed=seed, **{sensor: share * bias}) for seed in range(1, 7)]
        return np.mean([alarms(monitor, run)[200:].mean() for run in runs])

    assert found(0.4) < 0.1 and 0.25 < found(1.0) < 0.8 < found(2.0)


def test_accept_makes_a_new_level_normal_and_keeps_the_rest_in_sight(monitor, later, tmp_path):
    before = monitor.summary_["detectable_bias"]
    monitor.accept(later(600, flow=3.0), sensors="flow").save(tmp_path / "accepted.ckpt")
    accepted = nbtorch.load(tmp_path / "accepted.ckpt")
    scores = accepted.detect(later(1000, seed=2, flow=3.0)).scores
    assert scores["alarm"].mean() < 0.02 and not scores["advisory"].any()
    assert alarms(accepted, later(1000, seed=2)).mean() < 0.02
    assert alarms(accepted, later(1000, 500, seed=2, flow=3.0)).mean() < 0.02
    assert alarms(accepted, later(500, seed=2, flow=5.0))[50:].mean() > 0.95
    assert alarms(accepted, later(500, seed=2, flow=3.0, vibration=0.1))[50:].mean() > 0.95
    assert accepted.summary_["detectable_bias"]["vibration"] == before["vibration"]


def test_accept_covers_what_a_small_shift_does_to_the_neighbours_but_not_their_own_faults(monitor, later):
    monitor.accept(later(600, flow=1.0), sensors="flow")
    assert alarms(monitor, later(1000, seed=2, flow=1.0)).mean() < 0.02
    monitor.accept(later(600, flow=1.0, vibration=0.1), sensors="flow")
    assert monitor.summary_["accepted"][-1]["alarm_after"] > 0.9


def test_accept_quietens_added_noise(monitor, later):
    def noisy(seed):
        return later(1000, seed=seed, flow=np.random.default_rng(seed + 50).normal(0, 1.5, 1000))

    assert alarms(monitor, noisy(2)).mean() > 0.8
    assert alarms(monitor.accept(noisy(1)), noisy(2)).mean() < 0.02


def test_accept_refuses_what_it_cannot_use(monitor, later, plant):
    with pytest.raises(ConfigError, match="sensors names 'flo'"):
        monitor.accept(later(100), "flo")
    with pytest.raises(DataError, match="has 5 rows"):
        monitor.accept(later(5))
    with pytest.raises(ConfigError, match="needs the statistic `tracking`"):
        Monitor("pca").fit(plant(300)).accept(plant(100))
    assert "accepted" not in monitor.summary_


def test_the_accept_command(saved, later, tmp_path, capsys):
    later(1000, 400, flow=3.0).to_csv(tmp_path / "new.csv")
    given = [f"ckpt={saved}", f"data.path={tmp_path / 'new.csv'}", "data.start=2025-01-01T07:00"]
    assert main(["accept", *given, "sensors=[flow]", f"out={tmp_path / 'next'}"]) == 0
    assert "Accepted 580 rows from 2025-01-01 07:00" in capsys.readouterr().out
    shifted = later(500, seed=2, flow=3.0)
    assert alarms(nbtorch.load(tmp_path / "next" / "model.ckpt"), shifted).mean() < 0.02
    assert alarms(nbtorch.load(saved), shifted).mean() > 0.9


def test_a_fault_is_told_in_conditions_never_seen(plant):
    monitor, new = Monitor(inputs="load").fit(plant(3000)), plant(600, seed=1)
    new += 5 * np.array([10, 1.8, 0.4, 0.3, -0.7, 0.05])
    new.iloc[300:, new.columns.get_loc("temperature")] += 40
    state = monitor.detect(new).scores["state"]
    assert (state.iloc[:300] == "unknown").mean() > 0.9 and (state.iloc[310:] == "fault").mean() > 0.9
