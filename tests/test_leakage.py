"""Wherever rows are held out, changing them must not change what was fitted without them."""

import numpy as np
import pandas as pd
import pytest
import torch

import nbtorch
from nbtorch import Forecaster, Monitor, SoftSensor, Training
from nbtorch.data.healthy import Healthy
from nbtorch.detection.statistics.base import Reading, Statistic
from nbtorch.forecasting.blend.blend import Blend
from nbtorch.forecasting.blend.decomposition import Decomposition
from nbtorch.forecasting.blend.family import Family
from nbtorch.forecasting.blend.iterated import Iterated
from nbtorch.forecasting.blend.remainders import Baseline
from nbtorch.models.base import Explanation, NormalModel
from nbtorch.models.predictor import Purpose
from nbtorch.models.two_views import selection
from tests.snapshots.digest import digest

pytestmark = pytest.mark.filterwarnings("ignore::nbtorch.NbtorchWarning")


def spoiled(frame, rows, column):
    """The same table with other readings, of the same range, in some rows of one column."""
    frame = frame.copy()
    at = frame.columns.get_loc(column)
    frame.iloc[rows, at] = frame.iloc[rows, at].to_numpy()[::-1]
    return frame


@pytest.mark.parametrize(
    ("model", "limit", "held_out"),
    [
        ("pca", "held_out", 300),
        ("pca", "kernel_density", 300),
        ("pca", "cross_validated", 400),
        ("autoencoder", "held_out", 300),
        ("normal_behaviour", "held_out", 300),
    ],
)
def test_calibration_rows_set_the_limit_and_nothing_else(plant, model, limit, held_out):
    unfitted = Monitor(model, limit=limit, inputs="load", training=Training(max_epochs=2))
    first = unfitted.clone().fit(plant(1000))
    second = unfitted.clone().fit(spoiled(plant(1000), slice(-held_out, None), "flow"))
    assert digest(first.observer_) == digest(second.observer_)
    assert max(second.limits_[name] / first.limits_[name] for name in first.limits_) > 1.5


def test_the_default_model_chooses_and_fits_each_fold_without_its_rows():
    values = np.random.default_rng(0).normal(size=(5, 400, 6))
    values[..., 0] += 2 * values[..., 1]
    changed = values.copy()
    changed[3, :, 0] = 3 * changed[3, :, 1]

    def fitted(by_fold):
        rows = torch.from_numpy(np.concatenate([by_fold, np.ones((5, 400, 1))], 2))
        return selection.select(rows.mT @ rows, torch.tensor([0]), torch.arange(6)[None] > 0, size=1)

    first, second = fitted(values), fitted(changed)
    torch.testing.assert_close(first.weights[3], second.weights[3])
    assert abs(first.weights[2] - second.weights[2]).item() > 0.1


def test_a_bias_in_one_fold_shows_in_full_in_its_held_out_errors(plant):
    rows = torch.tensor(plant(2000).to_numpy())
    rows[1600:, 1] += 1.0
    healthy = Healthy([rows], list(plant(1).columns), [])
    (explained,) = nbtorch.TwoViews(neural=False).learn(healthy, Training())
    error = explained.observed - explained.expected
    assert error[1600:, 1].mean() == pytest.approx(1.0, abs=0.07)


class Unexplained(NormalModel):
    """It expects zero, and says that this is out of fold."""

    cross_validates = True

    def learn(self, healthy, training):
        return [self.explain(run, {})[0] for run in healthy.runs]

    def explain(self, rows, state):
        return Explanation(rows, torch.zeros_like(rows), rows[:, None]), state


class FromMean(Statistic):
    kind = "from_mean"

    def fit(self, healthy):
        self.mean_ = torch.cat([run.observed for run in healthy]).mean()

    def forward(self, explanation, state):
        distance = (explanation.observed - self.mean_).abs()
        return Reading(distance[:, 0], lambda: distance), state


def test_the_forward_limit_scores_each_fifth_by_statistics_that_never_saw_it():
    fifths = np.random.default_rng(0).normal(size=(5, 100)) + np.arange(5)[:, None]
    monitor = Monitor(Unexplained(), statistics=FromMean(), limit="forward").fit(pd.DataFrame(fifths.ravel()))
    expected = [np.abs(fifth - np.delete(fifths, k, 0).mean()) for k, fifth in enumerate(fifths)]
    np.testing.assert_allclose(monitor.limit_.reference_["from_mean"], np.concatenate(expected))


def test_the_cross_validated_limit_is_checked_by_statistics_that_never_saw_the_fifth():
    fifths = np.random.default_rng(0).normal(size=(5, 100)) + np.arange(5)[:, None]
    monitor = Monitor(Unexplained(), statistics=FromMean(), limit="cross_validated")
    checks = monitor.fit(pd.DataFrame(fifths.ravel())).limit_.checks_
    for k, check in enumerate(checks):
        others = np.delete(fifths, k, 0)
        np.testing.assert_allclose(check["held_out"]["from_mean"], np.abs(fifths[k] - others.mean()))
        np.testing.assert_allclose(check["reference"]["from_mean"], np.abs(others - others.mean()).ravel())
    assert len(checks) == 5


def test_the_out_of_fold_limit_scores_each_stretch_by_a_monitor_that_never_saw_it():
    stretches = np.random.default_rng(0).normal(size=(4, 3, 50)) + np.arange(3)[:, None]
    monitor = Monitor(Unexplained(), statistics=FromMean(), limit="out_of_fold")
    reference = monitor.fit(pd.DataFrame(stretches.ravel())).limit_.reference_["from_mean"].view(4, 3, 50)
    for fold in range(3):
        np.testing.assert_allclose(
            reference[:, fold], np.abs(stretches[:, fold] - np.delete(stretches, fold, 1).mean())
        )


def test_a_fleet_learns_nothing_from_the_rows_that_it_scores(plant, tmp_path):
    for name, table in {"a": plant(1000), "b": spoiled(plant(1000), slice(700, None), "flow")}.items():
        (tmp_path / "assets").mkdir(exist_ok=True)
        table.to_csv(tmp_path / "assets" / f"{name}.csv")
    nbtorch.Fleet(tmp_path / "out", reports=False).train(Monitor("pca"), tmp_path / "assets", split=0.7)
    first, second = (nbtorch.load(path) for path in (tmp_path / "out").rglob("model.ckpt"))
    assert (first.fingerprint_, first.limits_) == (second.fingerprint_, second.limits_)


@pytest.mark.parametrize("model", ["arx", "narx"])
def test_each_member_of_an_ensemble_is_blind_to_its_block(plant, model):
    history = plant(400)[["flow", "load"]]
    unfitted = Forecaster(model, target="flow", inputs="load", folds=2, training=Training(max_epochs=2))
    first = unfitted.clone().fit(history).models_
    second = unfitted.clone().fit(spoiled(history, slice(200, None), "flow")).models_
    assert digest(first[1]) == digest(second[1])
    assert digest(first[0]) != digest(second[0])


@pytest.mark.parametrize("learner", [Forecaster, SoftSensor])
def test_each_candidate_of_a_blend_is_blind_to_the_block_that_it_is_tried_on(plant, learner, monkeypatch):
    fits = []

    def spy_on(family):
        fit = family.fit

        def noting(self, *given):
            fitted = fit(self, *given)
            fits[-1].setdefault(self.title, []).append(digest(fitted))
            return fitted

        monkeypatch.setattr(family, "fit", noting)

    spy_on(Decomposition)
    spy_on(Iterated)
    history = plant(110)[["flow", "load"]]
    for table in (history, spoiled(history, slice(55, None), "flow")):
        fits.append({})
        learner(target="flow", inputs="load", folds=2).fit(table)
    assert len(fits[0]) >= 3
    for title, (without_last_block, without_first_block, *_) in fits[0].items():
        assert without_last_block == fits[1][title][0]
        assert without_first_block != fits[1][title][1]


class RightInOneHalf(Family):
    """Two candidates that read the truth from an input. Each is 10 off in another half of the record."""

    title = "halves"
    names = ("first half", "second half")
    follows_level = (True, True)
    is_network = False

    def fit(self, *given):
        self.needs_, self.parameters_ = [0, 0], [0, 0]
        return self

    def predict(self, run, origins, leads):
        truth, half = np.moveaxis(run[origins[:, None] + leads, 1:], -1, 0)
        return np.stack([truth + 10 * half, truth + 10 * (1 - half)])[..., None]


def test_a_blends_errors_and_intervals_come_from_weights_that_never_saw_the_block():
    truth = 1000 * np.random.default_rng(0).normal(size=2000)
    record = Healthy([torch.tensor(np.c_[truth, truth, np.arange(2000) >= 1000])], ["y"], ["truth", "half"])
    pool = [Decomposition(None, [Baseline(1)]), RightInOneHalf()]
    blend = Blend(folds=2).fit(pool, record, Purpose(2), Training())
    # Weights from both halves would be even, and give an error of 5.
    assert blend.held_out_["y"]["one_step_rmse"] == pytest.approx(10, rel=0.05)
    assert np.median(blend.intervals_.quantiles_[:, 0]) == pytest.approx(-10, rel=0.05)
