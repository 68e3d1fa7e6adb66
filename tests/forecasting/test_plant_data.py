"""Wild readings, gaps, signs and unstable fits, which hold for any model."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter
from sklearn.metrics import r2_score

from nbtorch import ARX, DataError, Forecaster, NbtorchWarning
from nbtorch.forecasting.wild_readings import without_spikes


def exchanger(rows=900):
    random = np.random.default_rng(0)
    flow = 100 + lfilter([3], [1, -0.8], random.normal(size=rows))
    temp = 60 + lfilter([0.1], [1, -0.5], flow - 100) + random.normal(0, 0.1, rows)
    return pd.DataFrame({"temp": temp, "flow": flow}, pd.date_range("2025-03-13", periods=rows, freq="min"))


def fit(data, model="arx"):
    return Forecaster(model, target="temp", inputs="flow").fit(data)


@pytest.fixture(scope="module")
def fitted():
    return fit(exchanger()[:600])


def error(forecaster, data):
    return forecaster.backtest(data, start=600).metrics.loc[("temp", "forecast"), "rmse"]


@pytest.mark.parametrize("column", ["temp", "flow"])
@pytest.mark.parametrize("row", [300, 707])
def test_a_wild_reading_is_named_and_does_no_harm(fitted, column, row):
    spoiled = exchanger()
    spoiled.loc[spoiled.index[row], column] = 9999
    with pytest.warns(NbtorchWarning, match=f"1 wild reading of '{column}', such as 9999 at 2025-03-13"):
        found = error(fit(spoiled[:600]), spoiled)
    assert found < 1.05 * error(fitted, exchanger())


def test_a_history_that_ends_in_wild_readings(fitted):
    data = exchanger()
    spoiled = data[:700].copy()
    spoiled.iloc[-2:, 0] = 9999
    with pytest.warns(NbtorchWarning, match="2 wild readings"):
        forecast = fitted.forecast(spoiled, 5, data[700:])
    np.testing.assert_allclose(forecast["forecast"], data["temp"][700:705], atol=0.5)


def test_rain_doses_and_steps_are_not_wild():
    random = np.random.default_rng(0)
    rain = random.gamma(0.1, 10, 3000)
    step = 500 * (np.arange(3000) > 2990) + random.normal(size=3000)
    dose = 10.0 * (np.arange(3000) % 1000 == 5)
    values = np.column_stack([rain, step, dose])
    np.testing.assert_array_equal(without_spikes(values, pd.RangeIndex(3000), list("abc"), 2), values)


def test_a_free_run_crosses_a_gap_and_says_so(fitted):
    data = exchanger()
    broken = data.drop(data.index[610:640])
    summary = fitted.backtest(broken, start=600).summary()
    assert (summary["free_run_rows"], summary["bridged_rows"]) == (270, 30)
    with pytest.warns(NbtorchWarning, match="missing in 30 steps"):
        simulated = fitted.simulate(broken[["flow"]][600:], data[:600])
    assert simulated.index.equals(broken.index[600:])
    np.testing.assert_allclose(simulated["temp"][20:], data["temp"][650:], atol=0.4)
    with pytest.raises(DataError, match="missing at step 11"):
        fitted.forecast(data[:600], 50, broken[600:])


def test_a_simulation_crosses_a_gap_of_days(fitted):
    data = exchanger()
    later = data[750:].shift(freq="3D")
    with pytest.warns(NbtorchWarning, match="missing in 4,320 steps"):
        simulated = fitted.simulate(pd.concat([data[600:750], later])[["flow"]], data[:600])
    np.testing.assert_allclose(simulated["temp"][-140:], later["temp"][-140:], atol=0.4)


def test_what_was_never_negative_stays_so_until_it_is():
    times = pd.date_range("2025-05-01", periods=720, freq="h")
    sun = np.sin(2 * np.pi * (times.hour - 6) / 24).to_numpy().clip(min=0)
    data = pd.DataFrame({"pv": 100 * sun * np.random.default_rng(0).uniform(0.3, 1, 720)}, times)
    forecaster = Forecaster("arx").fit(data)
    assert forecaster.forecast(data).min(axis=None) == 0
    assert forecaster.forecast(data - 1)["lower"].min() < 0


def test_a_model_without_feedback_keeps_its_interval():
    data = exchanger()
    with warnings.catch_warnings():
        warnings.simplefilter("error", NbtorchWarning)
        forecast = fit(data[:400], "fir").forecast(data[:400], future=data[400:])
    width = forecast["upper"] - forecast["lower"]
    assert width[-100:].mean() == pytest.approx(2 * 1.645 * 0.1, rel=0.3)


class Unlucky(ARX):
    """Is made unstable in those of its fits that `spoiled` counts."""

    spoiled, fits = (), 0

    def learn(self, healthy, training):
        super().learn(healthy, training)
        Unlucky.fits += 1
        if Unlucky.fits in Unlucky.spoiled:
            with torch.no_grad():
                self.approximator_.weight_[0, 0] = 3


@pytest.mark.parametrize(
    ("spoiled", "folds", "message"),
    [([2], 4, None), ([2, 3, 4], 3, "1 fold of 4 diverged"), (range(99), 4, "cannot simulate 'temp'")],
)
def test_a_fold_that_explodes_is_refitted_dropped_or_owned_up_to(monkeypatch, spoiled, folds, message):
    monkeypatch.setattr(Unlucky, "spoiled", spoiled)
    monkeypatch.setattr(Unlucky, "fits", 0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        forecaster = fit(exchanger()[:600], Unlucky())
    said = [str(warning.message) for warning in caught if warning.category is NbtorchWarning]
    assert [message in text for text in said] == [True] * (message is not None)
    assert len(forecaster.models_) == folds
    assert forecaster.summary_["held_out"]["temp"]["free_run_diverged"] == (len(spoiled) > 3)


def test_all_eleven_metrics_and_their_plots(fitted, tmp_path):
    backtest = fitted.backtest(exchanger(), start=600)
    table, own = backtest.all_metrics.loc["temp"], backtest.forecasts
    assert table.shape == (4, 11)
    assert table.notna().all(axis=None)
    assert table.loc["forecast", "efficiency"] == pytest.approx(r2_score(own["observed"], own["forecast"]))
    assert table.loc["naive", "persistence_index"] == 0
    count = len(fitted.models_[0].regressors_.terms) + 1
    assert backtest.parameters >= count
    price = 2 * backtest.parameters / len(own)
    assert table.loc["forecast", "aic"] == pytest.approx(np.log(table.loc["forecast", "mse"]) + price)
    slope = np.polyfit(own["observed"], own["forecast"], 1)[0]
    assert backtest.plot_errors().axes[0].get_title("left").startswith(f"y = {slope:.3g} x")
