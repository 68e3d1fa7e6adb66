"""Each compiled loop against its plain form, on seeded rows with gaps, stuck readings and extreme values."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings, strategies as st
from scipy.signal import lfilter, lfiltic
from statsmodels.tsa.statespace.structural import UnobservedComponents

import nbtorch
from nbtorch import Bank, Cusum, Ewma, Monitor, Shewhart, Tracking
from nbtorch.detection.statistics.control_charts.recursion import Terms, path
from nbtorch.forecasting.blend.remainders import Baseline
from nbtorch.forecasting.blend.smoother import Smoother
from tests.fixtures.kinds import opened, table
from tests.models.dynamic.test_recurrence import APPROXIMATORS, STEPS, gradient, loop_around

pytestmark = pytest.mark.filterwarnings("ignore::nbtorch.NbtorchWarning")
SEEDS = st.integers(0, 2**32 - 1)
FEW = settings(max_examples=8)


@contextmanager
def in_plain_torch():
    """As on another device, or while a graph is recorded."""
    with mock.patch("nbtorch.numerics.kernels.is_being_recorded", return_value=True):
        yield


def untidy(frame, seed):
    """The table with a few of the things that a historian and a faulty plant do to it."""
    random = np.random.default_rng(seed)
    values = frame.to_numpy(copy=True)
    deviations = np.maximum(values.std(0), 0.1)
    for kind in random.choice(["gap", "outage", "stuck", "extreme", "bias", "bias", "noise"], 7):
        start = random.integers(len(values))
        rows = slice(start, start + random.choice([1, 4, 15, 60, 150]))
        column = random.integers(values.shape[1])
        if kind == "gap":
            values[rows, column] = np.nan
        elif kind == "outage":
            values[start : start + random.integers(1, 20)] = np.nan
        elif kind == "stuck":
            values[rows, column] = values[start, column]
        elif kind == "extreme":
            values[start, column] = random.choice([-1e30, 1e6, 1e300, np.inf])
        elif kind == "bias":
            values[rows, column] += deviations[column] * random.choice([-20, -2, 0.5, 3])
        else:
            values[rows, column] += 2 * deviations[column] * random.normal(size=len(values[rows]))
    return pd.DataFrame(values, frame.index, frame.columns)


@pytest.fixture(scope="module")
def monitors(plant):
    def site(rows, seed):
        return plant(rows, seed).assign(setting=1.0)

    tracking = Tracking(patience=100)
    default = Monitor(nbtorch.TwoViews(), inputs="load", statistics=tracking, deadband={"level": 0.2})
    shifted = site(100, 2)
    shifted["pressure"] += 1.0
    charts = Bank([Shewhart(), Ewma(0.1, "variance"), Ewma(0.3, "swing"), Cusum(), Cusum(watch="variance")])
    return {
        "two views and tracking": (default.fit(site(1500, 0)).accept(shifted, "pressure"), site(200, 1)),
        "members": (Monitor(inputs="load", deadband={"level": 0.2}).fit(site(1500, 0)), site(100, 1)),
        "tracking with swing": (Monitor("pca", statistics=tracking).fit(plant(15_000)), plant(200, 1)),
        "bank": (Monitor("pca", statistics=charts).fit(plant(3000)), plant(200, 1)),
        "release 1.0": (opened("monitor_default"), table("normal")[:200]),
    }


@pytest.mark.parametrize(
    "name", ["two views and tracking", "members", "tracking with swing", "bank", "release 1.0"]
)
@FEW
@given(seed=SEEDS)
def test_a_monitor_scores_alike_in_compiled_loops_and_in_plain_torch(monitors, name, seed):
    monitor, healthy = monitors[name]
    new = untidy(healthy, seed)
    compiled = monitor.detect(new)
    with in_plain_torch():
        plain = monitor.detect(new)
    for field in ("scores", "contributions", "expected"):
        pd.testing.assert_frame_equal(getattr(plain, field), getattr(compiled, field), rtol=1e-6, atol=1e-8)
    assert (plain.standing is None) == (compiled.standing is None)
    assert plain.standing is None or plain.standing.isna().equals(compiled.standing.isna())


def test_the_plain_form_runs_no_compiled_loop(monitors):
    with in_plain_torch(), mock.patch("nbtorch.numerics.kernels.kernel.__call__", side_effect=AssertionError):
        for monitor, healthy in monitors.values():
            assert monitor.detect(healthy[:5]).scores["score"].notna().any()


@given(seed=SEEDS, rate=st.floats(0.01, 1.0), stride=st.integers(1, 4))
def test_the_path_of_a_chart_is_the_ewma_of_pandas(plant, seed, rate, stride):
    rows = untidy(plant(100), seed).clip(-1e30, 1e30)
    from_zero = pd.concat([rows[:1].fillna(0) * 0, rows])
    expected = from_zero.ewm(alpha=rate, adjust=False, ignore_na=True).mean()[1:].mask(rows.isna())
    found = path(torch.tensor(rows.to_numpy()), Terms.of_ewma(rate), stride)
    # Each entry is the last row of its stride.
    last = np.minimum(np.arange(stride - 1, 100 + stride - 1, stride), 99)
    np.testing.assert_allclose(found, expected.iloc[last], rtol=1e-6)


@pytest.mark.parametrize("name", [name for name in APPROXIMATORS if name != "not compiled"])
@settings(max_examples=4)
@given(seed=SEEDS)
def test_the_compiled_closed_loop_and_its_gradient_are_those_of_the_unrolled_one(name, seed):
    recurrence, rows = loop_around(name, limit=2.0)
    random = np.random.default_rng(seed)
    rows[torch.from_numpy(random.random(rows.shape) < 0.004) & (torch.arange(5) < 3)] = torch.nan
    rows[0, random.integers(rows.shape[1]) :, 2] = 0.5
    rows[1, random.integers(rows.shape[1]), random.integers(3)] = 1e3
    free = torch.from_numpy(random.random((2, STEPS, 2)) < random.random())
    targets = rows[:, -STEPS:, :2]
    fast, unrolled = recurrence(rows, free), recurrence.unroll(rows, free)[0]
    torch.testing.assert_close(fast, unrolled, equal_nan=True)
    expected = gradient(recurrence, unrolled, targets)
    torch.testing.assert_close(gradient(recurrence, fast, targets), expected)
    predictions, jacobian = recurrence.jacobian(rows, free)
    forward = -2 * ((targets - predictions).nan_to_num()[..., None] * jacobian).sum(2).mean((0, 1))
    torch.testing.assert_close(forward, expected)


@given(seed=SEEDS)
def test_an_iterated_recursion_fills_gaps_and_goes_on_as_scipy_filters(seed):
    random = np.random.default_rng(seed)
    series = untidy(pd.DataFrame(random.normal(size=80)), seed).clip(-1e6, 1e6)[0].to_numpy(copy=True)
    series[:3] = 1.0
    model = Baseline(0).fit([np.zeros(1)], 1)
    model.lags_, model.weights_ = np.array([1, 3]), random.uniform(-0.5, 0.5, 2)
    model.constant_ = float(random.normal())
    feedback = [1, -model.weights_[0], 0, -model.weights_[1]]

    def continued(past, steps):
        return lfilter([1], feedback, np.full(steps, model.constant_), zi=lfiltic([1], feedback, past[::-1]))[
            0
        ]

    filled = series.copy()
    for row in np.flatnonzero(np.isnan(series)):
        filled[row] = continued(filled[row - 3 : row], 1)[0]
    origins = np.sort(random.integers(3, 75, 4))
    found = model.predict(series, origins, np.tile(np.arange(5), (4, 1)))
    np.testing.assert_allclose(found, [continued(filled[at - 3 : at], 5) for at in origins], atol=1e-6)


@FEW
@given(seed=SEEDS)
def test_the_smoother_is_the_kalman_filter_of_statsmodels(seed):
    random = np.random.default_rng(seed)
    series = (
        untidy(pd.DataFrame(random.normal(size=400).cumsum()), seed).clip(-1e3, 1e3)[0].to_numpy(copy=True)
    )
    series[:30] = random.normal(size=30)
    level, disturbance, fading = random.uniform(0.05, 1, 3)
    smoother = Smoother(passing=True)
    smoother.variances_, smoother.mean_ = np.array([level, 0, disturbance, 0, fading]), 0.0
    kept = np.exp(-fading)
    innovation = disturbance / (2 * fading) * (1 - kept**2)
    truth = UnobservedComponents(series, "llevel", autoregressive=1).filter([1, level, innovation, kept])
    origins = np.arange(30, 400)
    found = smoother.predict(series, origins, np.zeros((370, 1), dtype=int))[:, 0]
    np.testing.assert_allclose(found, truth.forecasts[0, 30:], rtol=1e-4, atol=1e-4)
