"""The interactive report, driven in a browser."""

import numpy as np
import pandas as pd
import pytest

import nbtorch
from nbtorch.datasets.simulators import condenser
from nbtorch.monitoring.review import Review
from nbtorch.results.scored import in_pieces

HOSTILE = {
    "temperature": "</script><img src=x onerror=alert(1)>",
    "level": "<a href='//example.invalid'>%{x}</a> & $\\frac$ 温度",
    "load": '"load" {{7*7}} \u2028',
}
CHARTS = ["map", "score", "sensor", "difference"]


@pytest.fixture(scope="module")
def result(plant):
    normal, new = plant(1500), plant(1500, seed=1)
    new.iloc[600:900, 3] += 15
    new.iloc[1200:1260, 4] -= 3
    new.iloc[100:150, 0] += 80
    monitor = nbtorch.Monitor("pca", inputs=HOSTILE["load"], false_alarm_rate=0.005)
    return monitor.fit(normal.rename(columns=HOSTILE)).detect(new.rename(columns=HOSTILE))


@pytest.fixture(scope="module")
def report(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    result.report(path, asset="<i>pump</i>", source="new.csv")
    return path


def spans(page):
    ranges = page.evaluate("ids => ids.map(id => document.getElementById(id).layout.xaxis.range)", CHARTS)
    return [tuple(pd.Timestamp(end).round("s") for end in own) for own in ranges]


def curve(page, chart, name):
    found = "([id, name]) => document.getElementById(id).data.find(trace => trace.name === name)"
    trace = page.evaluate(found, [chart, name])
    return pd.Series(trace["y"], trace["x"], dtype=float).dropna()


def test_the_first_screen_holds_the_verdict_and_names_stay_text(opened, report):
    page = opened(report)
    assert page.inner_text("h1") == "<i>pump</i>: detection report"
    assert "new.csv · 2025-01-01 00:00:00 to 2025-01-02 00:59:00" in page.inner_text(".subtitle")
    assert f"{HOSTILE['temperature']} is 1" in page.locator("tr.finding").first.inner_text()
    assert page.locator("tr.finding").nth(1).bounding_box()["y"] < 600
    assert page.locator("img, i, #map a, #sensor a").count() == 0
    labels = page.locator("#map g.ytick").all_text_contents()
    assert labels[:2] == [f"{HOSTILE[name][:25]}…" for name in ("temperature", "level")]


def test_a_click_on_a_finding_goes_there_and_shows_its_rows(opened, report, result):
    page, name = opened(report), HOSTILE["level"]
    page.locator("tr.finding").nth(1).locator("td").nth(1).click()
    ((start, end),) = set(spans(page))
    times = result.scores.index
    assert times[1100] < start < times[1200] and times[1260] < end < times[1360]
    assert page.locator("#choice option:checked").text_content() == name
    for shown, table in (("observed", result.observed), ("expected", result.expected)):
        drawn = curve(page, "sensor", shown)
        assert len(drawn) > 60
        np.testing.assert_allclose(drawn, table[name][pd.to_datetime(drawn.index)], rtol=1e-5)
    assert curve(page, "difference", "trend").min() == pytest.approx(result.findings["size"][2], rel=0.3)


def test_a_drag_zooms_every_chart_and_a_click_on_the_map_picks_a_sensor(opened, report):
    page = opened(report)
    (whole,) = set(spans(page))
    page.locator("#score").scroll_into_view_if_needed()
    box = page.locator("#score .nsewdrag").first.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 4, box["y"] + 30)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 30, steps=4)
    page.mouse.up()
    page.wait_for_selector("#sensor g.xtick:has-text('07:00')")
    ((start, end),) = set(spans(page))
    assert [(own - whole[0]) / (whole[1] - whole[0]) for own in (start, end)] == pytest.approx(
        [0.25, 0.5], abs=0.01
    )

    page.locator("#map").scroll_into_view_if_needed()
    box = page.locator("#map .nsewdrag").first.bounding_box()
    page.mouse.move(box["x"] + 300, box["y"] + 0.3 * box["height"])
    page.wait_for_selector("#map .hovertext")
    page.mouse.click(box["x"] + 300, box["y"] + 0.3 * box["height"])
    page.wait_for_selector("#sensor .ytitle:has-text('<a href')")
    page.click("#all")
    assert set(spans(page)) == {whole}


@pytest.mark.parametrize("model", ["pca", "normal_behaviour"])
def test_unknown_rows_lie_outside_the_edge_that_is_drawn(opened, tmp_path, model):
    new = condenser(1, seed=1)
    new["water_temperature"] += np.linspace(0, 15, len(new))
    result = nbtorch.Monitor(model, inputs=["load", "water_temperature"]).fit(condenser(2)).detect(new)
    result.report(tmp_path / "report.html")
    page = opened(tmp_path / "report.html")
    assert "water_temperature was above" in page.inner_text("body")
    known, unknown, _, edge = page.evaluate("document.getElementById('region').data")
    assert len(unknown["x"]) == (result.scores["state"] == "unknown").sum()
    for points, is_inside in ((known, True), (unknown, False)):
        across, up = (np.abs(np.subtract.outer(points[axis], edge[axis])).argmin(1) for axis in "xy")
        assert ((np.array(edge["z"])[up, across] >= 0) == is_inside).mean() > 0.9
    page.select_option("#contours", "error")
    assert page.evaluate("document.getElementById('region').data[2].name") == "usual error"


def test_the_block_at_fault_is_the_one_that_is_coloured(opened, plant, tmp_path):
    model = nbtorch.DistributedVAE(blocks={"<b>hot</b>": ["temperature", "level", "vibration"]}, latent=1)
    new = plant(400, seed=1).reset_index(drop=True)
    new.iloc[200:, 3] += 40
    monitor = nbtorch.Monitor(model, training=nbtorch.Training(max_epochs=3)).fit(
        plant(800).reset_index(drop=True)
    )
    monitor.detect(new).report(tmp_path / "report.html")
    page = opened(tmp_path / "report.html")
    assert page.locator("#blocks g.ytick").all_text_contents() == ["<b>hot</b>", "other"]
    hot, other = np.array(page.evaluate("document.getElementById('blocks').data[0].z"), dtype=float)
    assert np.nanmin(hot[-200:]) > 0 > max(np.nanmedian(hot[:200]), np.nanmedian(other))


def test_a_long_record_keeps_every_peak_and_its_events_in_detail(opened, plant, tmp_path):
    new = plant(120_000, seed=1)
    spikes = np.arange(777, len(new), 6007)
    new.iloc[spikes, 1] += np.linspace(30, 60, len(spikes))
    new.iloc[49_990:50_030, 3] += 25
    result = nbtorch.Monitor("pca", rule=10).fit(plant(3000)).detect(new)
    review = Review(result.about)
    for chunk in in_pieces(result, 25_000):
        review.feed(chunk)
    review.write_report(tmp_path / "report.html", None, None)
    page = opened(tmp_path / "report.html")
    page.select_option("#choice", label="flow")
    drawn = curve(page, "sensor", "observed")
    assert len(drawn) < 2000
    np.testing.assert_allclose(drawn[drawn > 55], new["flow"].iloc[spikes], rtol=1e-6)
    page.locator("tr.finding").first.click()
    drawn = curve(page, "sensor", "observed")
    assert set(new.index[49_980:50_040]) <= set(pd.to_datetime(drawn.index))


def test_a_record_with_nothing_to_draw_still_opens(opened, plant, tmp_path):
    monitor = nbtorch.Monitor("pca", inputs="load").fit(plant())
    with pytest.warns(nbtorch.NbtorchWarning):
        for name, new in {"one": plant(1), "blank": plant(30) * np.nan, "runs": [plant(9), plant(9)]}.items():
            monitor.detect(new).report(tmp_path / f"{name}.html")
            assert opened(tmp_path / f"{name}.html").locator("#sensor .xtick").count()


def test_a_plant_has_ranked_findings_and_the_same_charts(opened, plant, tmp_path):
    components = {
        "<b>pump": {"relations": [{"target": "flow", "inputs": ["load"], "model": "pca"}]},
        "tank": {
            "relations": [
                {"target": ["level", "temperature", "vibration"], "inputs": ["pressure"], "model": "pca"}
            ]
        },
    }
    new = plant(600, seed=1)
    new.iloc[100:140, 1] += 6
    new.iloc[300:, 4] += 3
    nbtorch.Plant(components).fit(plant(2000)).detect(new).report(tmp_path / "report.html", source="new.csv")
    page = opened(tmp_path / "report.html")
    assert "The most severe inside a component is in tank." in page.inner_text(".summary")
    page.locator("tr.finding:has-text('<b>pump: flow is')").locator("td").first.click()
    drawn = curve(page, "sensor", "observed")
    np.testing.assert_allclose(drawn, new["flow"][pd.to_datetime(drawn.index)], rtol=1e-5)
    assert 40 < len(drawn) < 200
