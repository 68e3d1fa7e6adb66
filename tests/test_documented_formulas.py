"""Formulas and thresholds as the manual states them. Each test quotes its page, so both change together."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm

import nbtorch
from nbtorch import Detection, Forecaster, Monitor
from nbtorch.models.two_views import scoring

DOCS = Path(__file__).parents[1] / "docs"
pytestmark = pytest.mark.filterwarnings("ignore::nbtorch.NbtorchWarning")


def quoted(page, *passages):
    text = " ".join((DOCS / page).read_text(encoding="utf-8").split())
    assert [passage for passage in passages if passage not in text] == []


def scored(deviation, alarm=None, standing=None, period="min", **facts):
    """The verdict on one sensor of range 10 and usual error 0.1 that is off by `deviation`."""
    index = pd.date_range("2025-01-01", periods=len(deviation), freq=period)
    expected = pd.DataFrame({"oil": 5 + np.sin(np.arange(len(index)) / 9)}, index)
    alarm = np.zeros(len(index), bool) if alarm is None else alarm
    scores = pd.DataFrame(
        {
            "score": 1.0 + 9 * alarm,
            "exceeds": alarm,
            "alarm": alarm,
            "state": np.where(alarm, "fault", "normal"),
        },
        index,
    )
    baseline = {"low": 0, "high": 10, "lowest": 0, "highest": 10, "mean": 5, "error": 0.1, "noise": 0.1}
    about = {"baseline": {"oil": baseline | facts}, "period_seconds": (index[1] - index[0]).total_seconds()}
    shifts = None if standing is None else pd.DataFrame({"oil": np.where(standing, deviation, np.nan)}, index)
    contributions = scores[["score"]].set_axis(["oil"], axis=1)
    observed = expected + deviation[:, None]
    return Detection(
        scores, contributions, observed, expected, np.zeros(len(index), bool), about, standing=shifts
    )


def fault(rows, start, stop, first, last=None):
    deviation = np.zeros(rows)
    deviation[start:stop] = np.linspace(first, first if last is None else last, stop - start)
    return deviation


@pytest.mark.parametrize(
    ("start", "stop", "first", "last", "size", "factor"),
    [
        (900, 1000, 2, 2, 0.2, 1),
        (600, 1000, 2, 2, 0.2, 1),
        (600, 1000, 14, 14, 1, 1),
        (100, 200, 2, 2, 0.2, 0.75),
        (600, 1000, 1, 3, 0.2, 1.5),
        (600, 1000, 3, 1, 0.2, 0.75),
    ],
)
def test_severity(start, stop, first, last, size, factor):  # noqa: PLR0913 (fixtures and parameters)
    quoted(
        "reports.md",
        "`100 * size * sqrt(share of the record) * trend`",
        "The deviation as a share of the sensor's healthy range. At most 1",
        "1.5 if worsening, and 0.75 if easing. A finding that is over also counts 0.75",
    )
    deviation = fault(1000, start, stop, first, last)
    (severity,) = scored(deviation, deviation > 0).findings["severity"]
    assert severity == pytest.approx(100 * size * np.sqrt((stop - start) / 1000) * factor, rel=0.02)


@pytest.mark.parametrize(("usual", "needed"), [(0, 10), (4, 20)])
def test_a_dead_sensor_and_its_severity(usual, needed):
    quoted(
        "reports.md",
        "No reading for 5 times the longest usual dropout, and at least 10 rows",
        "at least 0.25 for a faulty instrument",
    )
    assert scored(fault(400, 401 - needed, 400, np.nan), blank_rows=usual).findings.empty
    (finding,) = scored(fault(400, 400 - needed, 400, np.nan), blank_rows=usual).findings.itertuples()
    assert (finding.kind, finding.rows) == ("dead", needed)
    assert finding.severity == pytest.approx(100 * 0.25 * np.sqrt(needed / 400), rel=0.01)


@pytest.mark.parametrize(("usual", "needed"), [(1, 16), (6, 30)])
def test_a_stuck_sensor(usual, needed):
    quoted("reports.md", "The same reading for 5 times the longest usual repeat, and at least 16 rows")

    def kinds(repeats):
        result = scored(np.zeros(200), flat_rows=usual)
        result.observed.iloc[100 : 101 + repeats] = 5.5
        return result.findings["kind"].tolist()

    assert (kinds(needed - 1), kinds(needed)) == ([], ["stuck"])


@pytest.mark.parametrize(
    ("rows", "reading", "kinds"), [(3, 20.1, ["out_of_range"]), (2, 20.1, []), (9, 19.8, [])]
)
def test_a_reading_out_of_range(rows, reading, kinds):
    quoted("reports.md", "For 3 rows, outside the training range by more than that range's width")
    result = scored(np.zeros(200))
    result.observed.iloc[100 : 100 + rows, 0] = reading + 0.01 * np.arange(rows)
    assert result.findings["kind"].tolist() == kinds


@pytest.mark.parametrize(("quiet", "events"), [(10, 1), (11, 2)])
def test_alarms_that_form_one_event(quiet, events):
    quoted("reports.md", "Alarms with at most 10 quiet rows between them form one event")
    deviation = fault(300, 100, 120, 2) + fault(300, 120 + quiet, 150, 2)
    assert len(scored(deviation, deviation > 0).events) == events


@pytest.mark.parametrize(
    ("period", "a_day", "words"), [("min", 14.4, "0.6 an hour"), ("10min", 1.44, "1.4 a day")]
)
def test_the_shift_and_trend_of_an_advisory(period, a_day, words):
    quoted("reports.md", "The mean of its last 100 rows", "The change of the shift in a day")
    deviation = fault(500, 100, 500, 1, 1 + 0.01 * 399)
    (advisory,) = scored(deviation, standing=deviation > 0, period=period).advisories.itertuples()
    assert advisory.trend == pytest.approx(a_day)
    assert advisory.shift == pytest.approx(deviation[-100:].mean())
    assert advisory.share_of_range == pytest.approx(advisory.shift / 10, rel=0.01)
    assert advisory.description.endswith(f"growing by {words}.")


@pytest.mark.parametrize(("rows", "pause", "count"), [(9, 250, 0), (10, 199, 1), (10, 200, 2)])
def test_when_an_advisory_is_listed_and_when_it_ends(rows, pause, count):
    quoted("reports.md", "Shifts of under 10 rows", "It ends after 200 scored rows without the shift")
    deviation = fault(400, 10, 10 + rows, 2) + fault(400, 10 + rows + pause, 10 + 2 * rows + pause, 2)
    assert len(scored(deviation, standing=deviation > 0).advisories) == count


def test_the_residual_of_the_two_views(plant):
    quoted(
        "methods/default-monitor.md",
        "Each error is divided by `sqrt(s² + Σ w² U)`",
        "Lies outside its training range | The square of that distance",
    )
    model = Monitor(nbtorch.TwoViews(neural=False), target="flow", inputs="load").fit(plant(2000)).model_
    rows = torch.tensor(plant(600, seed=1)[["flow", "load"]].to_numpy().copy())
    rows[-1] += torch.tensor([9.0, 60.0])
    fitted = model._regressions
    views, _ = scoring.advance(fitted, rows, scoring.initial_memory(fitted), details=True)
    features, picks, weights = views.features[-1], fitted.picks[0], fitted.weights[0]
    beyond = (features.view(-1, 2) - features.view(-1, 2).clamp(fitted.low, fitted.high)).flatten()
    assert beyond[picks[0]] > 1
    error = (
        (rows[-1, 0] - fitted.offset[0]) / fitted.unit[0] - fitted.intercept[0] - weights @ features[picks]
    )
    spread = (fitted.deviation[0] ** 2 + weights**2 @ beyond[picks] ** 2).sqrt()
    assert views.residual[-1, 1, 0].item() == pytest.approx((error / spread).item(), rel=1e-6)


def test_the_forward_limit_never_exceeds_three_times_sidaks_bound(plant):
    quoted(
        "methods/default-monitor.md", "Šidák's bound for that many charts, and it never exceeds three times"
    )
    record = plant(3000)
    record.iloc[2500:, 1] += 40
    monitor = Monitor(nbtorch.TwoViews(robust=False)).fit(record)
    # Each of six sensors has seven two-sided charts and three one-sided ones.
    bound = norm.ppf(0.99 ** (1 / (6 * (2 * 7 + 3))))
    assert monitor.limit_.reference_["tracking"].nanquantile(0.99) > 4 * bound
    assert monitor.limits_["tracking"] == pytest.approx(3 * bound * (1 + 3 / np.sqrt(3000)), rel=1e-3)


def test_a_reading_that_repeats_three_times_as_long_as_ever_is_a_fault(plant):
    quoted("methods/default-monitor.md", "repeats three times as long as it ever did in training is stuck")

    def table(seed, repeats):
        frame = plant(1500, seed).assign(spare=np.random.default_rng(seed).normal(size=1500))
        frame.iloc[500 : 501 + repeats, -1] = 0.0
        return frame

    monitor = Monitor(nbtorch.TwoViews()).fit(table(0, 20))
    exceeds = monitor.detect(table(1, 200)).scores["exceeds"].to_numpy()[500:700]
    assert 60 <= np.flatnonzero(~exceeds).max() < 80


@pytest.fixture(scope="module")
def steady():
    series = pd.DataFrame({"y": 50 + np.random.default_rng(0).normal(size=1500)})
    return Forecaster(folds=2, horizon=2, training=nbtorch.Training(max_epochs=1)).fit(series[:1000]), series


@pytest.mark.parametrize(("noise", "widening"), [(1.0, 1.0), (2.5, 2.5)])
def test_intervals_widen_with_the_recent_errors(steady, noise, widening):
    quoted("methods/blend.md", "The last 48 one-step errors are over 1.2 times the held-out errors")
    forecaster, series = steady
    history = series.copy()
    history.iloc[-48:, 0] = 50 + noise * np.sqrt(2 / np.pi) * np.random.default_rng(1).choice([-1, 1], 48)
    forecast = forecaster.forecast(history, 1).iloc[0]
    assert forecast["upper"] - forecast["lower"] == pytest.approx(widening * 2 * norm.ppf(0.95), rel=0.15)
