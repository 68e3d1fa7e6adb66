"""Sentences and ranks, against faults whose truth is known."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import nbtorch
from nbtorch.diagnosis.instruments import InstrumentTracker
from nbtorch.results.scored import in_pieces
from nbtorch.wording.numbers import number

MODELS = pytest.mark.parametrize("model", [None, "pca"])


def longest(result):
    return result.events.loc[result.events["rows"].idxmax()]


def table(**columns):
    frame = pd.DataFrame(columns)
    return frame.set_axis(pd.date_range("2025-01-01", periods=len(frame), freq="min"))


@MODELS
def test_two_faults_at_once_each_get_their_true_size(plant, model):
    new = plant(600, seed=1)
    new.iloc[300:, 1] += 8
    new.iloc[300:, 3] -= 9
    event = longest(nbtorch.Monitor(model).fit(plant(3000)).detect(new))
    assert dict(zip(event.sensors, event.sizes, strict=True)) == pytest.approx(
        {"flow": 8, "temperature": -9}, rel=0.1
    )
    assert re.search(r"for 5 h: .*flow is [\d.]+ above", event.description)


@MODELS
def test_where_all_sensors_fall_the_sentence_says_from_where_to_where(model):
    def well(rows, seed):
        random = np.random.default_rng(seed)
        noise = 0.02 * random.normal(size=(rows, 1)) * [1, -2, 1] + 0.004 * random.normal(size=(rows, 3))
        return table(**dict(zip(["head", "line", "pressure"], (np.add([107, 48, 22], noise)).T, strict=True)))

    new = well(500, 1)
    new.iloc[200:] -= (1 - np.exp(-np.arange(300) / 30))[:, None] * [86, 12, 9]
    (event,) = (
        nbtorch.Monitor(model)
        .fit(well(1500, 0))
        .detect(new)
        .events.query("end > @new.index[210]")
        .itertuples()
    )
    assert event.description.endswith(
        "head fell from 107 to 21, pressure fell from 22 to 13 and line fell from 48 to 36."
    )


def test_added_noise_is_told_from_the_wander_that_hides_it(plant):
    def record(rows, seed):
        wander = (
            pd.Series(np.random.default_rng(seed + 5).normal(size=rows)).rolling(200, 1).sum().rolling(9, 1)
        )
        return plant(rows, seed).assign(oil=40 + 0.3 * wander.mean().to_numpy())

    new = record(900, 1)
    new.iloc[600:, -1] += np.random.default_rng(9).normal(0, 1.0, 300)
    event = longest(nbtorch.Monitor().fit(record(4000, 0)).detect(new))
    assert (event.sensors, event.kinds) == (["oil"], ["noise"])
    assert event.sizes[0] == pytest.approx(1.0, rel=0.15) and "oil jitters by" in event.description
    assert abs(event.since - new.index[600]) <= pd.Timedelta("3min")


def test_a_model_that_believes_the_faulty_sensor_is_overruled(plant):
    new = plant(400, seed=1)
    result = nbtorch.Monitor("pca").fit(plant(3000)).detect(new.assign(flow=new["flow"] + 6))
    blamed = result.contributions * 0
    blamed["load"] = result.scores["score"]
    expected = result.observed.assign(load=new["load"] + 25)
    event = longest(replace(result, contributions=blamed, expected=expected))
    assert event.sensors == ["flow"] and event.sizes[0] == pytest.approx(6, rel=0.1)


@pytest.mark.parametrize("kind", ["measurement", "angle"])
def test_of_two_sensors_that_only_explain_each_other_a_jump_tells_which_and_a_drift_does_not(kind):
    def pair(rows, seed, error=0.0):
        random = np.random.default_rng(seed)
        truth = 30 * np.sin(np.arange(rows) / 23) + 20 * np.sin(np.arange(rows) / 7.1) + 200
        return table(a=truth + random.normal(size=rows), b=truth + error + random.normal(size=rows))

    monitor = nbtorch.Monitor(sensors={name: {"kind": kind} for name in "ab"}).fit(pair(3000, 0))
    for sign in (1, -1):
        event = longest(monitor.detect(pair(600, 1, sign * 20.0 * (np.arange(600) > 300))))
        assert event.sensors == ["b"] and "unless" not in event.description
        assert event.sizes[0] == pytest.approx(sign * 20, rel=0.1)
    said = longest(monitor.detect(pair(600, 1, np.linspace(0, 20, 600)))).description
    assert re.search(
        r"b is \S+ above .* unless a is \S+ too low|a is \S+ below .* unless b is \S+ too high", said
    )


@pytest.mark.parametrize("height", [60, -60])
def test_a_spike_is_told_by_its_peak_even_if_it_precedes_the_alarm(plant, height):
    new = plant(400, seed=1)
    new.iloc[200, 3] += height
    event = longest(nbtorch.Monitor(statistics="ewma").fit(plant(3000)).detect(new))
    assert event.first_row > 200 and (event.sensors[0], event.kinds[0]) == ("temperature", "spike")
    assert event.sizes[0] + event.references[0] == pytest.approx(new.iloc[200, 3], rel=1e-4)
    assert f"temperature {'spikes' if height > 0 else 'dips'} from 7" in event.description


def test_a_brief_event_on_both_sides_of_the_expected_value_is_no_shift(plant):
    new = plant(100, seed=1)
    new.iloc[50:53, 3] += [12, -12, 12]
    event = longest(nbtorch.Monitor("pca", rule=3).fit(plant(3000)).detect(new))
    assert (event.rows, event.sensors[0], event.kinds[0]) == (1, "temperature", "noise")


def test_a_sensor_far_off_in_its_range_is_named_before_a_precise_one(plant):
    def turbine(rows, seed):
        return plant(rows, seed).assign(
            speed=1500 + 0.001 * np.random.default_rng(seed + 7).normal(size=rows)
        )

    new = turbine(300, 1)
    new.iloc[100:, [3, -1]] += [9, 0.17]
    event = longest(nbtorch.Monitor("pca").fit(turbine(3000, 0)).detect(new))
    assert event.sensors == ["temperature", "speed"]


def test_a_fault_that_is_long_over_has_no_trend(plant):
    new = plant(3000, seed=1)
    for number_, start in enumerate(range(100, 900, 100)):
        new.iloc[start : start + 40, 3] += 5 + 2 * number_
    monitor = nbtorch.Monitor("pca", rule=10).fit(plant(3000))
    assert [monitor.detect(new.iloc[:rows]).findings["trend"][1] for rows in (900, 3000)] == ["worsening", ""]


def test_a_reading_far_out_of_range_is_one_finding_in_alarm_and_after_it(plant):
    new = plant(1200, seed=1)
    new.iloc[100:1000, 3] += 100
    monitor = nbtorch.Monitor(statistics={"kind": "tracking", "patience": 200}).fit(plant(3000))
    result = monitor.detect(new)
    (finding,) = result.findings[result.findings["sensors"].str[0] == "temperature"].itertuples()
    assert finding.rows < 400 and not finding.ongoing and 995 < finding.last_row < 1020
    assert "Outside alarms, temperature was far out of its range for 1" in finding.description
    assert "stood as an advisory until 2025-01-01 16:" in finding.description


def test_a_switch_is_not_named(plant):
    def pumps(rows, seed):
        random, a_on = np.random.default_rng(seed), np.arange(rows) // 150 % 2.0
        flow = plant(rows, seed)["flow"].to_numpy()
        a, b = (on * (flow + 0.3 * random.normal(size=rows)) for on in (a_on, 1 - a_on))
        return table(flow=flow, amps_a=a, amps_b=b, a_on=a_on)

    new = pumps(750, 1)
    new.iloc[620:, 2] += 4
    result = nbtorch.Monitor().fit(pumps(3000, 0)).detect(new)
    assert longest(result).sensors == ["amps_b"]
    assert "stuck" not in set(result.findings["kind"]) and set(result.advisories["sensor"]) <= {"amps_b"}


def test_a_dead_sensor_is_the_headline(plant, tmp_path):
    new = plant(900, seed=1)
    new.iloc[300:, 3] = np.nan
    result = nbtorch.Monitor("pca", rule=30).fit(plant()).detect(new)
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<strong>temperature is dead, with no readings, for 10 h from 2025-01-01 05:00:00." in page
    assert "as it does when healthy" not in page and 'class="summary unknown"' in page


@pytest.fixture(scope="module")
def with_stops(plant):
    def record(rows, seed, stop):
        frame = plant(rows, seed)
        frame.iloc[stop, :2] = 0  # The load and the flow.
        return frame

    return record, nbtorch.Monitor("pca", running={"column": "load", "above": 1}).fit(
        record(2000, 0, slice(500, 600))
    )


def test_instruments_are_checked_while_the_plant_is_stopped(with_stops):
    record, monitor = with_stops
    new = record(1500, 1, slice(300, 1400))
    new.iloc[400:1121, 2] = 0.0 + 6
    new.iloc[500:560, 3] = -273 + np.arange(60) / 1000
    new.iloc[1200:1230, 4] = np.nan
    findings = monitor.detect(new).findings
    assert sorted(findings["description"][findings["size"].isna()].str.partition(", ")[0]) == [
        "level is dead",
        "pressure is stuck at 6",
        "temperature is out of range at -273",
    ]
    assert "for 12 h from 2025-01-01 06:41:00" in findings["description"][1]


@given(st.integers(1, 200))
def test_instrument_faults_do_not_depend_on_the_chunks(with_stops, size):
    record, monitor = with_stops
    new = record(400, 1, slice(300, 350))
    new.iloc[50:120, 2], new.iloc[100:130, 3], new.iloc[380:, 4] = 6.0, np.nan, np.nan
    result = monitor.detect(new)
    tracker = InstrumentTracker(result.about)
    stuck = np.vstack([tracker.feed(piece) for piece in in_pieces(result, size)])
    assert [(f.kind, f.first_row, f.last_row) for f in tracker.faults()] == [
        ("stuck", 51, 119),
        ("dead", 100, 129),
        ("dead", 380, 399),
    ]
    assert np.flatnonzero(stuck.any(1)).tolist() == list(range(58, 120))


def test_the_sheet_gives_titles_units_ranges_and_angles(plant):
    normal, new = (
        plant(rows, seed).assign(level=lambda d: d["level"] + 340) for rows, seed in ((1500, 0), (400, 1))
    )
    new.iloc[50:100, 2] += 3
    new.iloc[200:250, 3] += 100
    new.iloc[330:, 4] += 25
    for frame in (normal, new):
        frame["level"] %= 360
    sheet = {
        "pressure": {"description": "Condenser pressure", "unit": "mbar"},
        "temperature": {"unit": "°C", "low": 0, "high": 150},
        "level": {"kind": "angle"},
    }
    result = nbtorch.Monitor("pca", rule=10, sensors=sheet).fit(normal).detect(new)
    first, second = result.events["description"]
    assert re.search(r"Condenser pressure is (3|2\.9\d|3\.0\d) mbar above the expected [\d.]+ mbar", first)
    assert re.search(r"level is [\d.]+° above the expected direction", second)
    assert 10 < result.events["sizes"][1][0] < 30
    (blank,) = result.findings.query("kind == 'dead'")["description"]
    assert blank.startswith(
        "temperature is dead or out of range, with no reading between 0 and 150 °C, for 50 min"
    )


def test_a_warm_bearing_outranks_a_precise_speed_and_its_repeats_are_one_finding(plant):
    def turbine(rows, seed):
        frame = plant(rows, seed)
        return frame.assign(speed=1500 + 0.001 * np.random.default_rng(seed + 7).normal(size=rows))

    new = turbine(4000, 1)
    new.iloc[100:700, -1] += 0.17
    for number_, start in enumerate(range(1000, 3880, 160)):
        new.iloc[start : start + 40, 3] += 4 + 0.3 * number_
    result = nbtorch.Monitor("pca", rule=6).fit(turbine(3000, 0)).detect(new)
    bearing, speed = (result.findings.loc[rank] for rank in (1, 2))
    assert (bearing.sensors[0], speed.sensors[0]) == ("temperature", "speed")
    assert result.events["peak"][speed.events[0]] > 10 * result.events["peak"][bearing.events].max()
    assert (len(bearing.events), bearing.trend, speed.trend) == (18, "worsening", "")
    early, late = map(
        float, re.search(r"getting worse: from ([\d.]+) to ([\d.]+) off", bearing.description).groups()
    )
    assert (early, late) == pytest.approx((4.75, 8.35), rel=0.15)


def test_a_monitor_without_a_baseline_still_ranks(plant):
    monitor, new = nbtorch.Monitor().fit(plant()), plant(400, seed=1)
    monitor.baseline_ = None
    new.iloc[200:, 3] += 15
    assert monitor.detect(new).findings["sensors"][1][0] == "temperature"


@given(st.floats(-1e9, 1e9), st.floats(1e-6, 1e6))
def test_a_number_has_no_exponent_and_is_as_exact_as_its_neighbour_needs(value, beside):
    text = number(value, beside)
    assert "e" not in text and text != "-0"
    assert abs(float(text) - value) <= max(beside / 10, 1e-7 * abs(value))
