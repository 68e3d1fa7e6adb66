import numpy as np
import pandas as pd
import pytest
from omegaconf import OmegaConf

import nbtorch
from nbtorch.cli.training.report import write_training_report
from nbtorch.operations.training_review import review_training

pytestmark = pytest.mark.filterwarnings("ignore::nbtorch.NbtorchWarning")


def test_the_report_tells_of_gaps_suspect_periods_and_poor_sensors(plant, tmp_path, opened):
    normal = plant(3000).assign(**{"<b>$noise$": np.random.default_rng(1).normal(size=3000)})
    normal.iloc[2000:2060, 3] += 40
    normal.iloc[:900, 4] = np.nan
    normal = normal.drop(normal.index[1000:1300])
    write_training_report(
        tmp_path, nbtorch.Monitor().fit(normal), normal, OmegaConf.create({"data": {"path": "/a/b.csv"}})
    )
    page = opened(tmp_path / "report.html")
    text = page.inner_text("body")
    assert "b.csv · 2025-01-01 00:00:00" in text and page.locator("b").count() == 0
    assert "cover 90 % of 2.1 d. Of 1 gap, the longest is 5 h, after 2025-01-01 16:39:00." in text
    assert "temperature stands out from 2025-01-02 09:20:00" in text
    assert "of the readings of 'level' are missing" in text
    sensors = pd.read_csv(tmp_path / "sensors.csv", index_col=0)
    assert sensors.loc["level", "missing_share"] == pytest.approx(1 / 3)
    assert sensors.loc["<b>$noise$", "explained"] < 0.05 < 0.85 < sensors.loc["load", "explained"]


def test_a_bias_of_the_size_that_is_promised_is_found_in_new_data_and_a_third_of_it_is_not(plant, tmp_path):
    monitor = nbtorch.Monitor("pca").fit(normal := plant(3000))
    sensors = review_training(monitor, normal, tmp_path / "report.html", "pump", None)
    for name, bias in sensors["detectable_bias"].items():
        new = plant(600, seed=1)
        found = [
            monitor.detect(new.assign(**{name: new[name] + k * bias})).scores["alarm"].mean()
            for k in (1 / 3, 1.2)
        ]
        assert found[0] < 0.1 and found[1] > 0.5


def test_the_residual_tests_single_out_the_sensors_that_fail_them(plant, tmp_path):
    normal, random = plant(6000), np.random.default_rng(3)
    normal["slow"] = pd.Series(random.normal(size=6000)).rolling(30, min_periods=1).mean().to_numpy()
    normal["uneven"] = random.normal(size=6000) * np.where(np.arange(6000) < 5500, 1, 4)
    monitor = nbtorch.Monitor("fir", inputs="load", target=["slow", "uneven"], limit="held_out").fit(normal)
    sensors = review_training(monitor, normal, tmp_path / "report.html", "pump", None)
    assert sensors["autocorrelation"].tolist() == pytest.approx([29 / 30, 0], abs=0.07)
    assert sensors.loc["uneven", "spread_ratio"] == pytest.approx(4, rel=0.15)
    assert "slow errors" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_an_unexplained_angle_is_not_said_to_need_a_bias_beyond_its_range(plant, tmp_path):
    normal = plant(3000).assign(vane=np.cumsum(np.random.default_rng(1).normal(0, 15, 3000)) % 360)
    monitor = nbtorch.Monitor(sensors={"vane": {"kind": "angle"}}).fit(normal)
    sensors = review_training(monitor, normal, tmp_path / "report.html", "turbine", None)
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert sensors.loc["vane", "unwatched"]
    assert "only if very large, or not at all" in text and "working range" not in text
