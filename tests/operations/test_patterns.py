import threading

import numpy as np
import pandas as pd
import pytest

import nbtorch
from nbtorch import ConfigError, DataError, Monitor
from nbtorch.cli.main import main
from nbtorch.operations.patterns import Patterns, Signature


@pytest.fixture(scope="module")
def monitor(plant):
    return Monitor("pca", false_alarm_rate=0.005, rule=5).fit(plant(3000))


@pytest.fixture(scope="module")
def faulty(plant):
    """`faulty(seed, size, *faults)`: each fault acts in turn, for 100 of every 200 rows."""

    def simulate(seed, size, *faults):
        table = plant(200 * len(faults), seed)
        noise = np.random.default_rng(seed).normal(size=100)
        effects = {
            "high": ("flow", 4),
            "low": ("flow", -4),
            "noisy": ("flow", 8 * noise),
            "hot": ("temperature", 8),
        }
        for number, fault in enumerate(faults):
            sensor, effect = effects[fault]
            table.loc[table.index[200 * number + 50 : 200 * number + 150], sensor] += size * effect
        return table

    return simulate


def test_later_events_take_the_label_of_their_kind_whatever_their_size(monitor, faulty, tmp_path):
    past = faulty(1, 1, "high", "noisy", "hot")
    patterns = Patterns().add("high", monitor, past, event=0).add("noisy", monitor, past, event=1)
    patterns.add("hot", monitor, past, start="2025-01-01 07:00").save(tmp_path / "patterns.ckpt")
    found = nbtorch.load(tmp_path / "patterns.ckpt").match(
        monitor.detect(faulty(2, 3, "hot", "low", "noisy", "high"))
    )
    assert found["pattern"].tolist() == ["hot", "new", "noisy", "high"]
    assert found["similarity"][1] < 0.7 < found["similarity"].drop(1).min()


def test_events_are_labelled_and_matched_beside_an_angle_that_goes_all_round(plant, faulty):
    def with_vanes(table):
        heading = 7.0 * np.arange(len(table))[:, None] + np.random.default_rng(0).normal(size=(len(table), 2))
        return table.assign(vane=heading[:, 0] % 360, nacelle=heading[:, 1] % 360)

    sheet = {"vane": {"kind": "angle"}, "nacelle": {"kind": "angle"}}
    monitor = Monitor("pca", false_alarm_rate=0.005, rule=5, sensors=sheet).fit(with_vanes(plant(3000)))
    past = with_vanes(faulty(1, 1, "high", "hot"))
    patterns = Patterns().add("high", monitor, past, event=0).add("hot", monitor, past, event=1)
    found = patterns.match(monitor.detect(with_vanes(faulty(2, 1, "hot", "high"))))
    assert found["pattern"].tolist() == ["hot", "high"]


def test_similarity_has_its_closed_forms():
    swing = np.tile([[9.0], [-9.0]], (10, 1))

    def similarity(*columns):
        a, b = (Signature().fit(np.hstack(pair)) for pair in columns)
        assert a.similarity(b) == pytest.approx(b.similarity(a))
        return pytest.approx(a.similarity(b), abs=1e-6)

    assert similarity((swing, swing), (3 * swing, 3 * swing)) == 1
    assert similarity((swing, 0 * swing), (np.nan * swing, swing)) == 0
    assert similarity((swing, swing), (swing, -swing)) == 1 / 4  # Only the sizes agree.
    assert similarity((abs(swing),), (-abs(swing),)) == 0
    assert similarity((abs(swing[:1]),), (swing,)) == 1 / 2


def test_a_label_can_be_changed_and_removed(monitor, faulty):
    past = faulty(1, 1, "high")
    patterns = Patterns().add("typo", monitor, past).add("leak", monitor, past)
    assert patterns.examples["label"].tolist() == ["leak"] and patterns.examples["sensors"][0][0] == "flow"
    with pytest.raises(ConfigError, match="Did you mean 'leak'"):
        patterns.remove("leek")
    assert patterns.remove("leak").match(monitor.detect(past))["pattern"].tolist() == ["new"]


def test_what_cannot_be_labelled_is_refused(monitor, faulty, plant):
    past = faulty(1, 1, "high", "hot")
    for label, options, message in [
        ("x", {}, "events 0 to 1"),
        ("x", {"event": 2}, "events 0 to 1"),
        ("New", {"event": 0}, "unmatched"),
        ("x", {"start": "01/02/2025"}, "times such as"),
    ]:
        with pytest.raises(ConfigError, match=message):
            Patterns().add(label, monitor, past, **options)
    with pytest.raises(DataError, match="no alarm"):
        Patterns().add("x", monitor, past, end="2025-01-01 00:30")
    patterns = Patterns().add("x", monitor, past, event=0)
    with pytest.raises(DataError, match="'level'"):
        patterns.match(Monitor("pca").fit(plant().drop(columns="level")).detect(past))
    with pytest.raises(DataError, match="residuals of a PCA"):
        patterns.add("y", Monitor().fit(plant()), past, event="all")


def test_labels_reach_the_events_and_the_report_as_text(monitor, faulty, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monitor.save("model.ckpt")
    faulty(1, 1, "high", "hot").to_csv("past.csv")
    faulty(2, 2, "hot", "noisy", "high").to_csv("later.csv")
    common = ["ckpt=model.ckpt", "patterns=store/patterns.ckpt"]
    for event, label in enumerate(["=leak(), again", "<b>fan</b> 007"]):
        assert main(["label", *common, "data.path=past.csv", f"event={event}", f"label={label}"]) == 0
    assert main(["detect", *common, "data.path=later.csv", "out=out"]) == 0
    assert pd.read_csv("out/events.csv")["pattern"].tolist() == ["<b>fan</b> 007", "new", "'=leak(), again"]
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;fan" in page and "<b>fan" not in page


def test_two_runs_at_once_both_land(monitor, faulty, tmp_path):
    from nbtorch.cli import configuration
    from nbtorch.cli.commands import label

    monitor.save(tmp_path / "model.ckpt")
    faulty(1, 1, "high", "hot", "low").to_csv(tmp_path / "past.csv")
    common = [f"{key}={tmp_path / name}" for key, name in [("ckpt", "model.ckpt"), ("data.path", "past.csv")]]
    jobs = configuration.jobs(
        "label", [*common, f"patterns={tmp_path / 'p'}", "label=x", "event=0,1,2"], True, None, None
    )
    threads = [threading.Thread(target=label.run, args=(config,)) for _, config in jobs]
    for step in ("start", "join"):
        for thread in threads:
            getattr(thread, step)()
    assert len(nbtorch.load(tmp_path / "p").examples) == 3


def test_tennessee_eastman_faults_are_named(data_dir):
    from benchmarks.patterns import name_faults

    data_dir("tep")
    found = name_faults("default")
    assert (found["pattern"] == found.index).sum() >= 16
