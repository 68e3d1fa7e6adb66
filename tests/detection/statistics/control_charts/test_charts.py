"""The control charts against their textbook recursions and the normal distribution."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter

from nbtorch import Monitor
from nbtorch.detection.statistics.control_charts.bank import Bank
from nbtorch.detection.statistics.control_charts.charts import Cusum, Ewma, Shewhart
from nbtorch.errors import ConfigError
from nbtorch.models.base import Explanation
from nbtorch.numerics.autocorrelation import effective_size


def noise(rows, sensors=1, seed=0):
    return np.random.default_rng(seed).normal(size=(rows, sensors))


def explained(residual):
    residual = torch.from_numpy(residual)
    return Explanation(residual, torch.zeros_like(residual), residual[:, None])


def fitted(chart, residual):
    chart.fit([explained(residual)])
    return chart


def read(chart, residual, limit=np.inf):
    limit = torch.tensor(limit, dtype=torch.float64)
    return chart.read(explained(residual), chart.initial_state(), limit)[0].value.numpy()


def test_ewma_is_the_textbook_one_in_its_own_deviations():
    training, new = noise(200_000), noise(300, seed=1)
    z = pd.Series(np.r_[0, (new[:, 0] - training.mean()) / training.std()])
    expected = z.ewm(alpha=0.2, adjust=False).mean()[1:].abs() / np.sqrt(0.2 / 1.8)
    np.testing.assert_allclose(read(fitted(Ewma(0.2), training), new), expected, rtol=0.03)


def test_cusum_is_proportional_to_the_tabular_one():
    training, new = noise(400_000), noise(300, seed=1) + 1
    upper, expected = 0.0, []
    for z in (new[:, 0] - training.mean()) / training.std():
        upper = max(0.0, upper + z - 0.5)
        expected.append(upper)
    high = np.array(expected) > 3
    ratio = read(fitted(Cusum(1.0), training), new)[high] / np.array(expected)[high]
    assert high.sum() > 20
    np.testing.assert_allclose(ratio, ratio[0], rtol=0.05)


@pytest.mark.parametrize("watch", ["mean", "variance", "swing"])
@pytest.mark.parametrize("chart", [Shewhart, Ewma, Cusum])
def test_a_level_of_four_is_about_as_rare_on_every_chart(chart, watch):
    values = read(fitted(chart(watch=watch), noise(30_000, 4)), noise(250_000, 4, seed=1))
    assert 3.0 < np.quantile(values, 1 - 4 * 5e-5) < 4.5


def test_parametric_limit_of_a_shewhart_chart():
    assert fitted(Shewhart(), noise(500)).parametric_limit(0.0027) == pytest.approx(3, abs=0.001)


@pytest.mark.parametrize("chart", [Ewma, Cusum])
def test_mean_and_variance_charts_each_see_their_own_change(chart):
    mean, variance = (fitted(chart(watch=watch), noise(20_000)) for watch in ("mean", "variance"))
    shifted, noisy = noise(2000, seed=1) + 1.5, noise(2000, seed=1) * 2.5
    assert (read(mean, shifted) > 4).mean() > 0.9 > 0.01 > (read(variance, shifted) > 4).mean()
    assert (read(variance, noisy) > 4).mean() > 0.9 > 0.6 > (read(mean, noisy, 4.0) > 4).mean()


@pytest.mark.parametrize("chart", [Ewma(0.01), Cusum(0.5)])
def test_recovery_shortens_the_tail_of_a_fault(chart):
    new = noise(1500, seed=1)
    new[:500] += 5
    prompt, textbook = (
        read(fitted(chart.clone(recovery=r), noise(20_000)), new, 4.0) > 4 for r in (30, None)
    )
    assert prompt[20:500].all()
    assert prompt[500:].sum() < 50 < 200 < textbook[500:].sum()


def test_bank_admits_only_what_the_record_can_calibrate():
    short, long = (fitted(Bank(), noise(rows, 2)).by_chart_[1].max() for rows in (300, 5000))
    assert (short, long) == pytest.approx((0.9, 0.99))
    residual = noise(5000, 2)
    residual[:, 1] = residual[:, 1].cumsum()
    white, wandering = (fitted(Bank([Shewhart(), Ewma(0.01)]), residual).by_residual_[0] != 0).T.tolist()
    assert (white, wandering) == ([True, True], [True, False])


def test_a_row_without_any_residual_has_no_value():
    new = noise(100, 3, seed=1)
    new[40:60, 1], new[45:50] = np.nan, np.nan
    values = read(fitted(Bank([Shewhart(), Cusum()]), noise(3000, 3)), new, 4.0)
    assert np.flatnonzero(np.isnan(values)).tolist() == [45, 46, 47, 48, 49]


def test_effective_size_of_an_autoregression():
    series = torch.from_numpy(lfilter([1], [1, -0.8], noise(100_000), axis=0))
    assert effective_size(series).item() == pytest.approx(100_000 * (1 - 0.64) / (1 + 0.64), rel=0.1)


@pytest.mark.parametrize("statistic", ["shewhart", "ewma", "cusum", "bank"])
def test_each_works_alone_with_another_model(plant, statistic):
    monitor, new = Monitor("pca", statistics=statistic).fit(plant(8000)), plant(3000, seed=1)
    new.loc[new.index[2000] :, "flow"] += 3
    result = monitor.detect(new)
    assert result.scores["exceeds"][:2000].mean() < 0.03 < 0.95 < result.scores["exceeds"][2000:].mean()
    np.testing.assert_allclose(result.contributions.sum(axis=1), result.scores[statistic])


@pytest.mark.parametrize(
    "build", [lambda: Ewma(0), lambda: Cusum(-1), lambda: Shewhart("men"), lambda: Bank("ewma")]
)
def test_refuses_bad_settings(build):
    with pytest.raises(ConfigError):
        build()
