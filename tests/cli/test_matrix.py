"""Each command and task runs on each kind of file, and still writes what the releases wrote."""

import contextlib
import json
import re
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest

import nbtorch
from nbtorch.cli.commands import COMMANDS
from nbtorch.cli.configuration import CONF
from tests.fixtures import commands

RELEASES = sorted(Path(commands.__file__).parent.glob("release_*"))
# A better default is no break, and a statistic names its own columns. The line `bank` holds these names.
OF_A_FORMER_DEFAULT = re.compile(r"(^|/)bank(_limit|/|$)")


class Scenario(NamedTuple):
    name: str
    folder: Path
    outcomes: dict

    def table(self, path):
        return pd.read_csv(self.folder / path)

    def json(self, path):
        return json.loads((self.folder / path).read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def run_scenario(tmp_path_factory):
    done = {}

    def run(name):
        if name not in done:
            folder = tmp_path_factory.mktemp("matrix")
            with contextlib.chdir(folder):
                commands.write_files(name.split(", ")[0])
                outcomes = {out: commands.run(line) for out, line in commands.lines_of(name).items()}
            done[name] = Scenario(name, folder, outcomes)
        return done[name]

    return run


@pytest.fixture(params=commands.SCENARIOS)
def scenario(request, run_scenario):
    return run_scenario(request.param)


def test_the_matrix_holds_every_command_and_task():
    lines = " ".join(commands.LINES.values())
    assert {line.split()[0] for line in commands.LINES.values()} == set(COMMANDS)
    assert all(f"task={task.stem}" in lines for task in CONF.glob("task/*.yaml") if task.stem != "monitor")


def test_every_line_succeeds(scenario):
    assert {name: outcome.printed for name, outcome in scenario.outcomes.items() if outcome.status} == {}


@pytest.mark.parametrize("folder", ["detected", "bank_detected", "plant_detected"])
def test_the_fault_is_found_and_the_healthy_rows_are_quiet(scenario, folder):
    alarm = scenario.table(f"{folder}/scores.csv")["alarm"]
    assert alarm[: commands.FAULT_STARTS].mean() < 0.05
    assert alarm[commands.FAULT_STARTS :].mean() > 0.85
    assert scenario.table(f"{folder}/findings.csv")["sensors"][0].startswith("temperature")


def test_what_is_built_on_the_monitor_sees_the_same_fault(scenario):
    scores = scenario.table("detected/scores.csv")
    watched = pd.read_json(next((scenario.folder / "watched").glob("*.jsonl")), lines=True)
    # The last row of a long table waits for a later line, which may still add to it.
    complete = scores[:-1] if scenario.name.startswith("long") else scores
    assert watched["alarm"].tolist() == complete["alarm"].tolist()
    assert scenario.table("evaluated/evaluation.csv")["detection_rate"][0] == pytest.approx(
        scores["exceeds"][commands.FAULT_STARTS :].mean()
    )
    assert "hot" in scenario.table("matched/events.csv")["pattern"].tolist()
    assert scenario.table("fleet/fleet.csv")["asset"].tolist() == ["hot", "sound"]
    accepted = scenario.json("accepted/metrics.json")["accepted"][0]
    assert accepted["alarm_before"] > 0.85 and accepted["alarm_after"] < 0.05


def test_forecasts_and_estimates_beat_the_last_value(scenario):
    forecast = scenario.table("forecast/forecast.csv")
    truth = scenario.table("backtest/backtest.csv")
    assert len(forecast) == 4 and forecast["forecast"].between(30, 50).all()
    assert truth["forecast"].notna().all()
    errors = scenario.json("forecaster/metrics.json")["held_out"]["flow"]
    assert errors["horizon_rmse"] < errors["naive_horizon_rmse"]
    estimated = scenario.json("estimated/metrics.json")
    assert estimated["estimate"]["rmse"] < estimated["last_reading"]["rmse"] / 3


@pytest.mark.parametrize(
    ("layout", "inputs"), [("untimed", "no inputs"), ("untimed", "inputs"), ("long", "inputs")]
)
def test_the_layout_of_a_file_changes_no_score(run_scenario, layout, inputs):
    wide, other = (
        run_scenario(f"{name}, {inputs}").table("detected/scores.csv") for name in ("timed", layout)
    )
    pd.testing.assert_series_equal(other["score"], wide["score"])


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
@pytest.mark.parametrize("name", commands.RECORDED)
def test_a_released_line_still_writes_every_file_column_and_key(run_scenario, name, release):
    scenario = run_scenario(name)
    recorded = json.loads((release / "results.json").read_text(encoding="utf-8"))[scenario.name]
    lost = []
    for folder, then in recorded.items():
        assert commands.lines_of(scenario.name)[folder] == then["line"], "A released line may not be changed."
        now = commands.names_in(scenario.folder / folder)
        for file, names in then["results"].items():
            if file not in now:
                lost.append(f"{folder}/{file}")
                continue
            gone = set(filter(None, names.split(";"))) - set(now[file])
            if not folder.startswith("bank"):
                gone = {name for name in gone if not OF_A_FORMER_DEFAULT.search(name)}
            lost += [f"{folder}/{file}: {name}" for name in sorted(gone)]
    assert lost == []


@pytest.mark.parametrize("name", commands.STORED_CONFIGS)
@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_the_config_of_a_released_run_trains_again(release, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    commands.write_files("timed")
    outcome = commands.run(f"train --config '{release / name}.yaml' report=false logger=none out=again")
    assert outcome.status == 0, outcome.printed
    assert type(nbtorch.load("again/model.ckpt")).__name__.lower() == name


@pytest.mark.parametrize(
    "options",
    [
        "data.hold=false",
        "data.resample=2min",
        "data.time=time data.time_format='%Y-%m-%d %H:%M:%S' data.timezone=UTC data.repeated=last",
        "data.hold=5min",
    ],
)
@pytest.mark.parametrize("task", ["monitor model=pca", "forecaster model=arx data.target=flow folds=1"])
def test_options_that_training_remembers_do_not_refuse_a_file_without_times(
    task, options, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    commands.write_files("timed")
    pd.read_csv("new.csv").drop(columns="time").to_csv("untimed.csv", index=False)
    trained = commands.run(
        f"train data.path=normal.csv task={task} {options} report=false logger=none out=model"
    )
    assert trained.status == 0, trained.printed
    command = "detect" if task.startswith("monitor") else "forecast"
    used = commands.run(f"{command} ckpt=model/model.ckpt data.path=untimed.csv out=used")
    assert used.status == 0, used.printed


def test_holding_needs_times(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    commands.write_files("untimed")
    refused = commands.run("train data.path=normal.csv data.hold=5min")
    assert refused.status == 1 and "data.hold needs times" in refused.printed
