import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num

import nbtorch
from nbtorch.report.digest import Digest
from nbtorch.results.scored import ScoredRows


def test_thinning_keeps_every_peak_in_bounded_memory():
    random, total, chunk = np.random.default_rng(0), 400_000, 50_000
    score = random.random(total)
    spikes = np.arange(777, total, 1000)
    score[spikes] = 5 + random.random(len(spikes))
    digest = Digest({"sensors": ["a"], "limits": {"score": 2.0}})
    for start in range(0, total, chunk):
        sensor = pd.DataFrame({"a": score[start : start + chunk]}, index=range(start, start + chunk))
        scores = pd.DataFrame(
            {"score": sensor["a"], "exceeds": sensor["a"] > 2, "alarm": False, "state": "normal"}
        )
        digest.feed(ScoredRows(scores, sensor, sensor, sensor, np.zeros(chunk, bool)), [])
    assert len(digest.scores) < 8000
    assert digest.scores.index[digest.scores["exceeds"]].tolist() == spikes.tolist()
    assert digest.flag_counts["exceeds"] == len(spikes)


def test_a_record_that_could_not_be_scored_is_not_called_healthy(plant, tmp_path):
    with pytest.warns(nbtorch.NbtorchWarning, match="no readings"):
        result = nbtorch.Monitor("pca").fit(plant()).detect(plant(100) * np.nan)
    result.report(tmp_path / "report.html")
    assert "none of them could be judged" in (tmp_path / "report.html").read_text(encoding="utf-8")


def report_of(result, folder):
    result.report(folder / "report.html")
    return (folder / "report.html").read_text(encoding="utf-8")


def test_no_all_clear_is_given_while_much_is_unknown(plant, tmp_path):
    new = plant(300, seed=1)
    new.iloc[200:, 0] += 200
    page = report_of(nbtorch.Monitor("pca", inputs="load", rule=30).fit(plant()).detect(new), tmp_path)
    assert "No event in 300 rows, but only 6" in page
    assert 'class="summary unknown"' in page


def test_stopped_rows_do_not_dilute_the_share_above_the_limit(plant, tmp_path):
    new = plant(400, seed=1)
    new.iloc[:300, 0] = 0
    new.iloc[300:, 2] += 50
    monitor = nbtorch.Monitor("pca", running={"column": "load", "above": 1}).fit(plant())
    assert "100 % of the scored rows exceeded" in report_of(monitor.detect(new), tmp_path)


def test_a_rate_that_training_could_not_promise_is_not_called_chance(plant, tmp_path):
    with pytest.warns(nbtorch.NbtorchWarning, match="too short"):
        monitor = nbtorch.Monitor().fit(plant(300))
    assert "training could not confirm it" in report_of(monitor.detect(plant(100, seed=1)), tmp_path)


def test_neither_a_line_nor_an_event_is_drawn_across_a_gap(plant):
    new = plant(600, seed=1)
    new.iloc[150:200, 2] += 50
    plot, *_ = nbtorch.Monitor("pca").fit(plant()).detect(new.drop(new.index[200:500])).plot().axes
    assert np.flatnonzero(np.isnan(plot.lines[0].get_ydata())).tolist() == [200]
    shaded = np.concatenate([path.vertices[:, 0] for path in plot.collections[0].get_paths()])
    assert shaded.max() == date2num(new.index[199])


def test_charts_keep_row_numbers_and_see_no_gap_in_a_change_of_clocks(plant):
    monitor, new = nbtorch.Monitor("pca", inputs="load").fit(plant()), plant(300, seed=1)
    numbered = monitor.detect(new.set_axis(range(5000, 5300)))
    for figure in (numbered.plot(), *numbered.figures()):
        assert figure.axes[0].lines[0].get_xdata()[[0, -1]].tolist() == [5000, 5299]
    spring = pd.date_range("2024-03-31", periods=300, freq="min", tz="Europe/Madrid")
    assert not np.isnan(monitor.detect(new.set_axis(spring)).plot().axes[0].lines[0].get_ydata()).any()
