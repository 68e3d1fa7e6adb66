"""The distance against SciPy and pandas, and members that bring their own model."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.distance import mahalanobis
from sklearn.linear_model import LinearRegression

import nbtorch
from nbtorch import ConfigError, Distance, FromInputs, Member, Monitor, Training
from nbtorch.detection.statistics.distance.ellipsoids import Ellipsoid
from nbtorch.models.base import Explanation

pytestmark = pytest.mark.filterwarnings("ignore::nbtorch.NbtorchWarning")


def explained(rows):
    rows = torch.as_tensor(rows)
    return Explanation(rows, torch.zeros_like(rows), rows[:, None])


def correlated(rows, seed, width=4):
    mixing = np.eye(width) + 0.4 * np.random.default_rng(0).normal(size=(width, width))
    return np.random.default_rng(seed).normal(size=(rows, width)) @ mixing + 3


def fitted(rows, **settings):
    distance = Distance(**settings)
    distance.fit([explained(rows)])
    return distance


def values(distance, rows):
    return distance(explained(rows), distance.initial_state())[0].value.numpy()


def test_without_any_averaging_it_is_the_mahalanobis_distance():
    healthy = correlated(5000, 0)
    new = correlated(50, 1)
    precision = np.linalg.inv(np.cov(healthy.T))
    truth = np.array([mahalanobis(row, healthy.mean(0), precision) for row in new])
    np.testing.assert_allclose(values(fitted(healthy, rate=1.0), new), np.hypot(1, truth), rtol=2e-3)


def test_a_missing_sensor_is_left_out_of_the_distance():
    healthy = correlated(5000, 0)
    new = correlated(50, 1)
    holey = new.copy()
    holey[:, 0] = np.nan
    without = values(fitted(healthy[:, 1:], rate=1.0), new[:, 1:])
    np.testing.assert_allclose(values(fitted(healthy, rate=1.0), holey), without, rtol=2e-3)


def test_the_level_is_the_moving_average_of_the_logarithm():
    healthy = correlated(5000, 0)
    new = correlated(400, 1)
    logarithms = pd.Series(np.log(values(fitted(healthy, rate=1.0), new)))
    distance = fitted(healthy, rate=0.05)
    found = np.log(values(distance, new))
    np.testing.assert_allclose(found[300:], logarithms.ewm(alpha=0.05, adjust=False).mean()[300:], atol=1e-6)
    # A run starts as the plain mean of five usual rows and its own.
    assert found[9] == pytest.approx((5 * distance.usual_ + logarithms[:10].sum()) / 15)


def test_smoothing_is_the_moving_average_of_the_residuals():
    healthy = correlated(7000, 0)
    new = correlated(100, 1)

    def smoothed(rows):
        from_zero = pd.DataFrame(np.vstack([np.zeros(4), rows - healthy.mean(0)]))
        return from_zero.ewm(alpha=0.2, adjust=False).mean()[1:].to_numpy()

    truth = values(fitted(smoothed(healthy), rate=1.0), smoothed(new))
    np.testing.assert_allclose(values(fitted(healthy, smoothing=0.2, rate=1.0), new), truth, rtol=5e-3)


def test_the_parametric_limit_holds_on_gaussian_rows():
    distance = fitted(correlated(7000, 0))
    assert 0.003 < np.mean(values(distance, correlated(100_000, 1)) > distance.parametric_limit(0.01)) < 0.02


def test_a_sensor_that_wanders_counts_only_when_it_is_grossly_off():
    random = np.random.default_rng(0)
    rows = np.c_[correlated(8000, 0), random.normal(size=8000).cumsum()]
    distance = fitted(rows[:2000])
    later = rows[2000:]
    later[:, -1] += 10 * rows[:2000, -1].std()
    assert np.median(values(distance, later)) < 1.2 * np.exp(distance.usual_)
    later[:, -1] += 500 * rows[:2000, -1].std()
    assert np.median(values(distance, later)) > 4 * np.exp(distance.usual_)


def test_a_wild_row_of_the_record_does_not_blunt_it():
    healthy = correlated(5000, 0)
    spoilt = healthy.copy()
    spoilt[100, 0] = 1e9
    new = correlated(50, 1)
    np.testing.assert_allclose(values(fitted(spoilt), new), values(fitted(healthy), new), rtol=0.01)


def test_a_wide_table_is_measured_in_groups_and_the_shares_name_the_sensor():
    def table(seed):
        random = np.random.default_rng(seed)
        return np.tile(random.normal(size=(2000, 35)), 4) + 0.1 * random.normal(size=(2000, 140))

    distance = fitted(table(0))
    new = table(1)[:200]
    new[:, 77] += 3.0
    reading, _ = distance(explained(new), distance.initial_state())
    assert len(distance.ellipsoids_) == 3
    assert reading.value[-1] > 3 * np.exp(distance.usual_)
    assert reading.contributions().sum(0).argmax() == 77
    torch.testing.assert_close(reading.contributions().sum(1), reading.value)


def test_an_ellipsoid_takes_in_a_shift_and_stays_as_it_was_across_it():
    ellipsoid = Ellipsoid()
    ellipsoid.mean_ = torch.zeros(2, dtype=torch.float64)
    ellipsoid._take(torch.eye(2, dtype=torch.float64))
    ellipsoid.take_in(torch.tensor([[6.0, 8.0]], dtype=torch.float64))
    rows = torch.tensor([[6.0, 8.0], [-0.8, 0.6]], dtype=torch.float64)
    assert ellipsoid.terms(rows).sum(1).tolist() == pytest.approx([2.0, 1.0])


@pytest.mark.parametrize("settings", [{"rate": 0}, {"smoothing": 1.5}, {"shrinkage": -1}, {"rate": "slow"}])
def test_wrong_settings_are_refused(settings):
    with pytest.raises(ConfigError, match=next(iter(settings))):
        Distance(**settings)


def test_the_view_from_the_inputs_is_a_linear_regression_that_doubts_new_conditions(plant):
    normal = plant(3000)
    monitor = Monitor(FromInputs(), inputs="load", limit="training_percentile").fit(normal)
    new = plant(100, 1)
    truth = LinearRegression().fit(normal[["load"]], normal.drop(columns="load")).predict(new[["load"]])
    np.testing.assert_allclose(monitor.detect(new).expected, truth, rtol=2e-3)

    model = monitor.model_
    usual = normal["load"].sub(normal["load"].mean()).abs().quantile(0.9)
    rows = torch.tensor(np.tile(normal[monitor.columns_].mean().to_numpy(), (2, 1)))
    rows[:, -1] += torch.tensor([0.5 * usual, 2**0.5 * usual])
    seen = model.explain(rows, {})[0]
    scaled = (seen.observed - seen.expected) / model.scaler_.scale_[:-1]
    np.testing.assert_allclose((seen.residual[:, 0] / scaled).mean(1), [1.0, 0.5], rtol=1e-3)


def test_the_score_is_the_weighted_mean_or_a_share_of_the_highest_rise(plant):
    monitor = Monitor().fit(plant(2000))
    new = plant(6000, 1)
    new.iloc[:, 1] += np.linspace(0, 3, 6000)
    result = monitor.detect(new)
    scores = result.scores
    ratios = pd.DataFrame(
        {name: scores[name] / scores[f"{name}_limit"] for name in ("tracking", "pooled", "joint")}
    )
    mean = ratios @ [0.7, 0.2, 0.1]
    usual = pd.Series(monitor.observer_.usual_) / pd.Series(monitor.limits_)[ratios.columns]
    rises = ((ratios - usual) / (1 - usual))[["pooled", "joint"]]
    np.testing.assert_allclose(scores["score"], np.maximum(mean, 0.27 * rises.max(axis=1)))
    assert (scores["score"] > 1.01 * mean).any()
    np.testing.assert_allclose(result.contributions.sum(axis=1), scores["score"])


def test_a_member_alone_raises_the_score_to_its_limit_at_its_limit_in_force(plant):
    monitor = Monitor().fit(plant(2000))
    observer = monitor.observer_
    for name, value in observer.joining.limits_in_force(monitor.limits_).items():
        score = observer.joining.score(observer.usual_ | {name: value}, monitor.limits_)
        assert score == pytest.approx(monitor.limits_["score"])


@pytest.mark.parametrize(
    ("member", "column"),
    [
        (Member("q", model="autoencoder"), "autoencoder_q"),
        (Member("distance", model=nbtorch.PRBFN(3), column="network"), "network"),
        ({"kind": "member", "statistic": "ewma", "model": "arx"}, "arx_ewma"),
    ],
)
def test_any_model_can_be_a_member(plant, tmp_path, member, column):
    monitor = Monitor(statistics=["tracking", member], inputs="load", training=Training(max_epochs=3))
    monitor.fit(plant(1200)).save(tmp_path / "model.ckpt")
    new = plant(300, 1)
    new.iloc[200:, 1] += 20
    scores = nbtorch.load(tmp_path / "model.ckpt").detect(new).scores
    pd.testing.assert_frame_equal(scores, monitor.detect(new).scores)
    is_over = scores[column] > scores[f"{column}_limit"]
    assert is_over[:200].mean() < 0.1 < 0.9 < is_over[220:].mean()
    live = monitor.stream()
    chunks = [live.extend(new[start : start + 70]).scores for start in range(0, 300, 70)]
    pd.testing.assert_frame_equal(pd.concat(chunks), scores, check_freq=False)


def test_a_members_limit_is_set_on_rows_that_its_model_never_saw(plant):
    class Recalls(FromInputs):
        """Has no error on the rows that it was fitted on."""

        def learn(self, healthy, training):
            super().learn(healthy, training)
            self.seen_ = healthy.rows()[:, 0]

        def explain(self, rows, state):
            explanation, state = super().explain(rows, state)
            explanation.residual[torch.isin(rows[:, 0], self.seen_)] *= 0.1
            return explanation, state

    monitor = Monitor(statistics=["tracking", Member("q", model=Recalls(), column="own")]).fit(plant(2000))
    assert (monitor.detect(plant(3000, 1)).scores["own"] > monitor.limits_["own"]).mean() < 0.03


@pytest.mark.parametrize("settings", [{"weight": 0}, {"column": "score"}, {"model": "nothing"}])
def test_a_wrong_member_is_refused(settings):
    with pytest.raises(ConfigError, match="member's"):
        Member("q", **settings)
