"""Standing advisories and the `accept` step, from the files and the page that `detect` writes."""

import copy
import shlex
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import nbtorch
from nbtorch.cli.main import main
from nbtorch.diagnosis.advisories import AdvisoryTracker

ODD = "flow's ${rate}, [m³/h]"


@pytest.fixture(scope="module")
def monitor(plant):
    return nbtorch.Monitor(false_alarm_rate=0.004).fit(plant(3000).rename(columns={"flow": ODD}))


def detect(monitor, table, folder, *options):
    monitor.save(folder / "model.ckpt")
    table.rename(columns={"flow": ODD}).to_csv(folder / "new data.csv")
    files = [f"ckpt={folder}/model.ckpt", f"data.path={folder}/new data.csv", f"out={folder}/found"]
    assert main(["detect", *files, *options]) == 0
    return folder / "found"


def test_a_shift_that_outlasts_its_alarm_stays_on_the_first_screen(monitor, plant, tmp_path, opened, capsys):
    new = plant(4500, seed=1)
    new.iloc[300:, 3] += np.linspace(8, 14, 4200)
    assert monitor.detect(new.rename(columns={"flow": ODD})).scores["alarm"][310:].all()
    quiet = monitor.clone(model=nbtorch.TwoViews(keenness=0)).fit(plant(3000).rename(columns={"flow": ODD}))
    found = detect(quiet, new, tmp_path)
    assert not pd.read_csv(found / "scores.csv")["alarm"].iloc[-500:].any()
    advisory = pd.read_csv(found / "advisories.csv").iloc[0]
    assert (advisory.sensor, advisory.ongoing) == ("temperature", True)
    assert (advisory["shift"], advisory.trend) == pytest.approx((14, 6 / 4200 * 1440), rel=0.1)
    finding = pd.read_csv(found / "findings.csv").iloc[0]
    assert finding.ongoing and finding.description.endswith("the deviation stands as an advisory.")
    assert f"Advisory 1. {advisory.description}" in capsys.readouterr().out

    page = opened(found / "report.html")
    row = page.locator("tr.advisory").first
    assert advisory.description in row.inner_text() and row.bounding_box()["y"] < 600
    row.locator("td").first.click()
    start, end = map(pd.Timestamp, page.evaluate("document.getElementById('sensor').layout.xaxis.range"))
    assert new.index[0] < start < pd.Timestamp(advisory.since) and end == new.index[-1]


@pytest.mark.filterwarnings("ignore::nbtorch.NbtorchWarning")
@pytest.mark.parametrize("has_times", [True, False])
def test_the_accept_command_that_is_offered_quiets_its_finding_alone(
    monitor, plant, tmp_path, capsys, has_times
):
    new = plant(900, seed=1) if has_times else plant(900, seed=1).reset_index(drop=True)
    new.iloc[200:500, 1] += 4
    new.iloc[700:760, 2] -= 1
    detect(monitor, new, tmp_path, "data.sentinels=[-9999]")
    (offer,) = (line for line in capsys.readouterr().out.splitlines() if "healthy after all" in line)
    assert "data.sentinels=[-9999]" in offer
    assert main([*shlex.split(offer.partition(": nbtorch ")[2]), f"out={tmp_path}/accepted"]) == 0
    accepted = nbtorch.load(tmp_path / "accepted" / "model.ckpt")
    assert accepted.summary_["accepted"][0]["sensors"] == [ODD]
    new.iloc[500:, 1] += 4
    result = accepted.detect(new.rename(columns={"flow": ODD}))
    assert result.findings["sensors"][1] == ["pressure"]
    alarm = result.scores["alarm"]
    assert alarm.iloc[220:500].mean() < 0.05 and alarm.iloc[700:760].mean() > 0.8


def test_the_call_that_a_report_offers_runs_and_opening_it_moves_no_chart(monitor, plant, tmp_path, opened):
    data = plant(600, seed=1).rename(columns={"flow": ODD})
    data.iloc[200:400, 1] += 4
    monitor.detect(data).report(tmp_path / "report.html")
    page = opened(tmp_path / "report.html")
    page.locator(".accept summary").first.click()
    assert page.evaluate("scrollY") == 0
    own = copy.copy(monitor)
    eval(page.locator(".accept code").first.inner_text(), {"monitor": own, "data": data})
    assert (
        own.summary_["accepted"][0]["alarm_before"] > 0.9 > 0.1 > own.summary_["accepted"][0]["alarm_after"]
    )


def test_a_monitor_that_cannot_accept_is_not_told_to(plant, tmp_path, capsys):
    new = plant(400, seed=1)
    new.iloc[200:, 3] += 15
    found = detect(nbtorch.Monitor("pca").fit(plant().rename(columns={"flow": ODD})), new, tmp_path)
    assert "after all" not in capsys.readouterr().out + (found / "report.html").read_text(encoding="utf-8")
    assert pd.read_csv(found / "advisories.csv").empty


def test_an_echo_of_another_sensors_fault_is_named_so_or_left_to_that_sensor(plant):
    new = plant(300, seed=1)
    result = nbtorch.Monitor("pca").fit(plant(3000)).detect(new.assign(flow=new["flow"] + 8))
    dragged = result.observed * np.nan
    dragged["load"] = -30.0
    result = replace(result, standing=dragged, expected=result.expected.assign(load=new["load"] + 30))
    assert result.advisories.empty and result.findings["sensors"][1] == ["flow"]
    alone = AdvisoryTracker(result.about)
    alone.feed(result)
    (echo,) = alone.table().itertuples()
    assert (echo.sensor, echo.kind, echo.leans_on) == ("load", "echo", "flow")
    assert float(echo.description.partition("which is ")[2].removesuffix(" too high.")) == pytest.approx(
        8, rel=0.05
    )
