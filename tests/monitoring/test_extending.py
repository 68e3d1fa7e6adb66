"""Users' own parts: those written for version 1.0 keep working, and any can have the abilities of ours."""

import numpy as np
import pandas as pd
import pytest
import torch

from nbtorch import HeldOut, Monitor, NbtorchWarning, Q
from nbtorch.detection.statistics.base import Reading, Statistic
from nbtorch.models.base import Explanation, NormalModel


class Centred(NormalModel):
    def learn(self, healthy, training):
        self.mean_ = healthy.rows().mean(0)

    def explain(self, rows, state):
        error = rows - self.mean_
        extras = {"largest": error.abs().amax(1), "suspicion": lambda chosen: error[chosen].square()}
        return Explanation(rows, self.mean_.expand_as(rows), error[:, None], extras=extras), state


class Capped(Statistic):
    kind = "capped"

    def forward(self, explanation, state):
        value = explanation.extras["largest"].clamp(max=2 * state.get("limit", torch.inf))
        return Reading(value, lambda: explanation.reconstruction(slice(None))), state


class FirstHalf(HeldOut):
    def fit(self, observer, healthy, training):
        earlier, later = healthy.split(0.5)
        self.refer_to(observer.fit(later, training), earlier)


def test_extras_reach_a_users_statistic_and_so_does_the_limit(plant):
    monitor = Monitor(Centred(), statistics=Capped()).fit(plant())
    result = monitor.detect(plant(50).assign(flow=1000.0))
    assert (result.scores["score"] == 2 * monitor.limits_["score"]).all()
    assert (result.contributions.idxmax(axis=1) == "flow").all()


def test_a_limit_rule_may_take_the_steps_of_a_fit_itself(plant):
    monitor = Monitor(Centred(), limit=FirstHalf()).fit(plant(400))
    torch.testing.assert_close(monitor.model_.mean_, torch.tensor(plant(400).iloc[200:].mean().to_numpy()))


def test_weighted_q_names_a_sensor_for_a_model_without_contributions_of_its_own(plant):
    monitor = Monitor("arx", statistics=Q(weighted=True)).fit(plant())
    new = plant(60, seed=1)
    new.iloc[-1, new.columns.get_loc("level")] += 10
    assert monitor.detect(new).contributions.iloc[-1].idxmax() == "level"


class Steady(NormalModel):
    def learn(self, healthy, training):
        rows = healthy.rows()
        self.mean_ = rows.nanmean(0)
        self.scale_ = (rows - self.mean_).square().nanmean(0).sqrt()

    def explain(self, rows, state):
        residual = (rows - self.mean_) / self.scale_
        return Explanation(rows, self.mean_.expand_as(rows), residual[:, None]), state


class RobustSteady(Steady):
    fits_robustly = True


class Forgiving(Statistic):
    kind = "forgiving"

    def fit(self, healthy):
        self.level_ = torch.zeros_like(healthy[0].observed[0])

    def forward(self, explanation, state):
        sizes = (explanation.residual[:, -1] - self.level_).abs()
        return Reading(sizes.amax(1), lambda: sizes), state

    def accept(self, healthy, sensors, dragged, limit):
        self.level_ = torch.where(sensors, healthy[0].residual[:, -1].mean(0), self.level_)


def white_noise(seed):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(3000, 3)), columns=["a", "b", "c"])


def test_a_users_model_can_be_fitted_robustly():
    record = white_noise(0)
    record.loc[500:590, "b"] += 30
    assert Monitor(Steady()).fit(record).model_.mean_[1] > 1
    with pytest.warns(NbtorchWarning, match="left out"):
        monitor = Monitor(RobustSteady()).fit(record)
    assert abs(monitor.model_.mean_[1]) < 0.1


def test_a_users_statistic_can_take_accept():
    monitor = Monitor(Steady(), statistics=Forgiving()).fit(white_noise(0))
    first, second = (white_noise(seed) + np.array([0, 8, 0]) for seed in (1, 2))
    assert monitor.detect(second).scores["alarm"].mean() > 0.99
    assert monitor.accept(first, "b").detect(second).scores["alarm"].mean() < 0.01
