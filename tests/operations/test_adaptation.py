import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nbtorch
from benchmarks.adaptation import ROLES, adapt_to_cold_water, verdicts
from nbtorch import ConfigError, DataError, Monitor, NbtorchWarning
from nbtorch.cli.main import main
from nbtorch.datasets.simulators import condenser
from nbtorch.operations.adaptation.adaptation import Adaptation
from nbtorch.operations.adaptation.rows import ORIGINAL, Rows
from tests.fixtures import kinds


@pytest.fixture(scope="module")
def normal():
    return condenser(4, seed=0)


@pytest.fixture(scope="module")
def monitor(normal):
    return Monitor("normal_behaviour", **ROLES).fit(normal)


@pytest.fixture
def adaptation(monitor, normal):
    return Adaptation(shortest=200).start(monitor, normal)


def later(event=None, during=(0.5, 1.0), days=2, month=7):
    return condenser(days, month, event, during, start=f"2025-{month:02}-01")


def is_kept(adaptation, table):
    return np.isin(table.index.as_unit("ns").asi8, adaptation.kept_.labels_)


@pytest.mark.parametrize("model", ["normal_behaviour", "default"])
def test_approved_cold_water_becomes_normal_and_the_leak_is_still_caught(model):
    old, new = adapt_to_cold_water(model, seed=0)
    assert verdicts(old, "cold_water", 1, days=4)["unknown"] > 0.99
    for healthy in (None, "cold_water"):
        shares = verdicts(new, healthy, 1, days=4)
        assert shares["normal"] > 0.85 and shares["fault"] < 0.05
    for leak in ("leak", ["leak", "cold_water"]):
        assert verdicts(new, leak, 1, days=4 if model == "normal_behaviour" else 1)["fault"] > 0.85
    assert verdicts(new, "trip", 1, days=1)["unknown"] > 0.99


def test_faults_are_dropped_and_unknown_periods_wait(monitor, normal):
    adaptation = Adaptation().start(monitor, normal)
    leak, cold, trip = later("leak"), later("cold_water", month=8), later("trip", (0.5, 0.7), month=9)
    adaptation.log(leak)
    assert not is_kept(adaptation, leak[monitor.detect(leak).scores["state"] != "normal"]).any()
    adaptation.approve("all")
    assert not is_kept(adaptation, leak[1440:]).any() and is_kept(adaptation, leak[:900]).mean() > 0.9

    pending = adaptation.log(cold).log(trip).pending
    cold_period, trip_period = pending.groupby(pending["end"].dt.month)["rows"].idxmax()
    assert pending.at[cold_period, "description"].startswith("New range: water_temperature")
    assert not is_kept(adaptation, cold[1500:]).any()

    adaptation.approve(cold_period).reject([trip_period])
    assert is_kept(adaptation, cold[1500:]).all() and not is_kept(adaptation, trip[1440:2016]).any()
    with pytest.raises(ConfigError, match=f"No period {trip_period} is pending"):
        adaptation.approve(trip_period)


def test_a_growing_file_is_not_logged_twice(adaptation, normal):
    table = later("cold_water", (0.2, 0.4))
    adaptation.log(table[:1500]).reject("all")
    before = adaptation.unlearned
    adaptation.log(pd.concat([normal, table]))
    assert adaptation.fates_["repeated"] == len(normal) + 1500 and 0 < adaptation.unlearned - before <= 1380
    assert len(np.unique(adaptation.kept_.labels_)) == len(adaptation.kept_)
    assert (adaptation.pending["start"] >= table.index[1500]).all()


def test_a_full_store_stays_full_prefers_recent_rows_and_keeps_the_original_conditions(monitor, normal):
    adaptation = Adaptation(4000, stretch=100).start(monitor, normal)
    for month in range(7, 13):
        adaptation.log(later("cold_water", (0, 1), month=month)).approve("all")
        assert 3000 < len(adaptation.kept_) <= 4000
    original = adaptation.kept_.groups_ == ORIGINAL
    assert np.ptp(adaptation.kept_.values_[original, 1:], axis=0) == pytest.approx(
        np.ptp(normal[monitor.inputs_].to_numpy(), axis=0), rel=0.2
    )
    months = pd.DatetimeIndex(adaptation.kept_.labels_[~original]).month
    assert (months >= 11).mean() > 0.6


def test_a_slow_drift_inside_the_band_is_reported_against_the_first_model(adaptation, monitor):
    assert adaptation.log(later()).refit()[1].drift_warning() is None
    for month, creep in [(8, 0.3), (9, 0.6)]:
        table = later(month=month)
        adaptation.log(table.assign(vacuum=table["vacuum"] + creep))
    with pytest.warns(NbtorchWarning, match="drifted from the first model: vacuum"):
        new, change = adaptation.refit()
    assert change.drift.at["vacuum", "shift"] == pytest.approx(0.6, abs=0.2)
    assert adaptation.first_.fingerprint_ == monitor.fingerprint_ != new.fingerprint_


def test_dropping_false_alarms_does_not_lower_the_limit_refit_by_refit(plant):
    normal = plant(3000).reset_index(drop=True)
    monitor = Monitor("pca", false_alarm_rate=0.02, rule=1).fit(normal)
    adaptation = Adaptation().start(monitor, normal)
    for seed in range(1, 6):
        monitor, _ = adaptation.log(plant(6000, seed).reset_index(drop=True)).refit()
    assert 0.01 < monitor.detect(plant(20_000, 9)).scores["exceeds"].mean() < 0.03


def test_trusted_data_teach_a_new_mode_to_a_monitor_without_inputs(plant):
    normal = plant(2000)
    overhauled, fresh = (plant(2000, seed).shift(30, "D").eval("flow = flow + 3") for seed in (1, 2))
    adaptation = Adaptation().start(Monitor("pca").fit(normal), normal)
    with pytest.raises(DataError, match="nothing new"):
        adaptation.log(overhauled).refit()
    with pytest.warns(NbtorchWarning, match="drifted"):
        new, _ = adaptation.log(overhauled, trusted=True).refit()
    assert all(new.detect(table).scores["alarm"].mean() < 0.03 for table in (fresh, plant(seed=3)))
    with pytest.raises(DataError, match="data it was trained on"):
        Adaptation().start(adaptation.first_, overhauled)


def test_no_lag_spans_rows_that_were_not_neighbours():
    starts = np.isin(np.arange(6000), [0, 2500])
    rows = Rows.of(pd.DataFrame({"position": np.arange(6000.0)}), ["position"], starts, 0)
    rows.groups_[:2000], rows.groups_[4000:5000] = ORIGINAL, 1
    kept = rows[np.r_[:3000, 3005:3500, 3700:6000]].thinned(4500, 100, slice(1), 0.0)
    table = kept.interleaved().table(["position"], 60.0)["position"]
    assert sorted(table.dropna()) == kept.values_[:, 0].tolist()
    for _, run in table.groupby("run"):
        assert (run - np.arange(len(run))).dropna().nunique() == 1
        assert not run.min() < 2500 <= run.max()
    held_out = table[int(0.7 * len(table)) :].dropna()
    assert 0.1 < held_out.between(4000, 4999).sum() / table.between(4000, 4999).sum() < 0.5


@pytest.fixture
def trained(normal, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    normal.to_csv("june.csv")
    later("cold_water").to_csv("july.csv")
    assert main(["train", "data.path=june.csv", "data.target=vacuum", "model=normal_behaviour", "out=0"]) == 0


def test_the_command_from_training_to_approval(trained, capsys):
    first = Path("0/model.ckpt").read_bytes()
    assert main(["adapt", "ckpt=0/model.ckpt", "data.path=july.csv", "refit=false", "out=1"]) == 0
    period = pd.read_csv("1/pending.csv").nlargest(1, "rows").iloc[0]
    assert period["description"] in capsys.readouterr().out
    assert main(["adapt", "ckpt=1/model.ckpt", f"approve={period['period']}", "reject=all", "out=2"]) == 0
    assert f"{period['rows']:,} approved" in Path("2/changes.txt").read_text()
    assert pd.read_csv("2/pending.csv").empty and Path("0/model.ckpt").read_bytes() == first
    assert (nbtorch.load("2/model.ckpt").detect(later("cold_water")).scores["state"] == "normal").mean() > 0.8

    later(month=8).to_csv("august.csv")
    log_in_place = ["adapt", "ckpt=2/model.ckpt", "data.path=august.csv", "out=2", "overwrite=true"]
    assert main(log_in_place) == 2 and "keeps the old checkpoint" in capsys.readouterr().err
    assert main([*log_in_place, "refit=false"]) == 0
    assert nbtorch.load("2/adaptation.ckpt").unlearned > 1000 and Path("2/changes.txt").exists()


def test_the_command_asks_for_the_original_rows_if_it_cannot_find_them(trained, normal, capsys):
    Path("june.csv").rename("moved.csv")
    normal[:-1].to_csv("june.csv")
    command = ["adapt", "ckpt=0/model.ckpt", "data.path=july.csv", "refit=false", "out=1"]
    assert main(command) == 1 and "normal=FILE" in capsys.readouterr().err
    assert main([*command, "normal=moved.csv"]) == 0


def test_a_kill_in_the_middle_of_saving_leaves_the_store_whole(trained):
    command = ["adapt", "ckpt=0/model.ckpt", "refit=false", "out=0", "overwrite=true"]
    assert main([*command, "data.path=july.csv"]) == 0
    before = Path("0/adaptation.ckpt").read_bytes()
    script = "import os, nbtorch.cli.main as m; os.fsync = lambda _: os.kill(os.getpid(), 9); m.launch()"
    assert (
        subprocess.run([sys.executable, "-c", script, *command, "approve=all"]).returncode == -signal.SIGKILL
    )
    assert Path("0/adaptation.ckpt").read_bytes() == before
    assert main([*command, "approve=all"]) == 0
    assert nbtorch.load("0/adaptation.ckpt").pending.empty and not list(Path("0").glob("*.partial"))


def test_the_rows_to_refit_on_keep_their_times(adaptation, normal):
    table = adaptation.kept_.interleaved().table(list(normal), 60.0)
    assert table.index.get_level_values(-1).sort_values().equals(normal.index)


def test_a_new_monitor_that_alarms_on_what_it_learned_draws_a_warning(adaptation):
    change = adaptation.log(later()).refit()[1]
    assert change.alarm_warning() is None
    change.verdicts.loc[("later", "new"), "fault"] = 0.5
    assert "50 % of the later rows" in change.alarm_warning()


@pytest.mark.parametrize("zone", ["Europe/Madrid", "dateutil/Europe/Madrid", "UTC+01:00"])
def test_rows_in_any_time_zone_can_be_learned(adaptation, zone):
    new = later().tz_localize(zone)
    change = adaptation.log(new).refit()[1]
    assert change.fates["healthy"] == is_kept(adaptation, new).sum() > 0


def test_calibrate_keeps_the_allowance_for_dropped_false_alarms(plant, tmp_path):
    first = Monitor("pca", false_alarm_rate=0.05, rule=1).fit(plant())
    later = plant(3000, seed=1).shift(2, freq="D")
    Adaptation().start(first, plant()).log(later).refit()[0].save(tmp_path / "adapted.ckpt")
    adapted = nbtorch.load(tmp_path / "adapted.ckpt")
    limit = adapted.limits_["score"]
    assert adapted.limit_.limits(adapted.observer_, 0.05)["score"] != limit
    assert adapted.calibrate(0.01).calibrate(0.05).limits_["score"] == limit
    assert adapted.calibrate(normal=later).screening_ is None


def refitted(name):
    """A stored monitor, its refit on the same healthy rows and a few more, and the note."""
    stored, normal = kinds.opened(name), kinds.table("normal")
    more = normal[-100:].shift(1, freq="30D")
    return stored, *Adaptation().start(stored, normal).log(more, trusted=True).refit()


@pytest.mark.filterwarnings("ignore::nbtorch.NbtorchWarning")
@pytest.mark.parametrize("name", ["default", "tracking", "charts", "running", "signals"])
def test_a_refit_keeps_the_method_of_a_stored_monitor_and_every_column(name):
    stored, monitor, _ = refitted(f"monitor_{name}")
    assert repr(monitor.observer_.statistics) == repr(stored.observer_.statistics)
    assert (repr(monitor.limit_), repr(monitor.rule_)) == (repr(stored.limit_), repr(stored.rule_))
    assert list(monitor.detect(kinds.table("new")).scores) == list(stored.detect(kinds.table("new")).scores)
    assert monitor.summary_.keys() >= stored.summary_.keys()


@pytest.mark.filterwarnings("ignore::nbtorch.NbtorchWarning")
def test_a_refit_of_a_release_1_0_monitor_says_what_it_could_not_keep():
    with pytest.warns(NbtorchWarning, match="from nbtorch 1.0"):
        stored, monitor, change = refitted("monitor_default")
    assert "from nbtorch 1.0" in str(change)
    assert monitor.limits_["score"] == pytest.approx(stored.limits_["score"], rel=0.1)
    assert "are kept" in str(refitted("monitor_tracking")[2])


@pytest.mark.filterwarnings("ignore::nbtorch.NbtorchWarning")
def test_a_refit_ignores_a_change_of_the_defaults(plant, monkeypatch):
    adaptation = Adaptation().start(Monitor("pca").fit(plant(600)), plant(600))
    monkeypatch.setattr(nbtorch.PCA, "default_statistics", ("ewma",))
    monkeypatch.setattr(nbtorch.PCA, "default_limit", "parametric")
    monkeypatch.setattr(nbtorch.PCA, "default_rule", (9, 9))
    first = adaptation.monitor_.summary_
    refit = adaptation.log(plant(900)[600:], trusted=True).refit()[0].summary_
    assert (refit["statistics"], refit["rule"]) == (first["statistics"], first["rule"])
    assert refit["calibration"]["method"] == first["calibration"]["method"]
