import numpy as np
import pandas as pd
import pytest

from nbtorch.forecasting.calendar import Calendar
from nbtorch.forecasting.timeline import Timeline


def aligned(frame, beyond=0):
    timeline = Timeline(["d"], [name for name in frame if name != "d"]).fit(frame)
    return timeline.align(frame, beyond)


@pytest.mark.parametrize(
    ("frequency", "zone"),
    [
        ("MS", None),
        ("ME", None),
        ("QS", None),
        ("B", None),
        ("W", None),
        ("D", "Europe/Paris"),
        ("30min", "Europe/Paris"),
        ("250ms", None),
    ],
)
def test_the_clock_goes_on_as_it_began(frequency, zone):
    index = pd.date_range("2024-03-30", periods=260, freq=frequency, tz=zone)
    run = aligned(pd.DataFrame({"d": np.arange(200.0)}, index[:200]), beyond=60)
    assert list(run.index) == list(index)
    np.testing.assert_array_equal(run.values[:200, 0], np.arange(200))


def test_missing_rows_come_back_and_jitter_goes():
    index = pd.date_range("2024-01-01", periods=50, freq="min")
    late = index + pd.to_timedelta(np.where(np.arange(50) % 7 == 3, 9, 0), "s")
    run = aligned(pd.DataFrame({"d": np.arange(50.0), "u": np.arange(50.0)}, late).drop(late[20:30]))
    assert run.index.equals(index)
    expected = np.where((np.arange(50) // 10) == 2, np.nan, np.arange(50))
    np.testing.assert_array_equal(run.values, np.column_stack([expected, expected]))


def test_a_slower_input_off_the_clock_is_interpolated_and_a_flag_is_held():
    start = pd.Timestamp("2024-01-01")
    target = pd.Series(1.0, pd.date_range(start, periods=72, freq="h"), name="d")
    hours = np.arange(-0.5, 80, 6)
    weather = pd.Series(2 * hours, start + pd.to_timedelta(hours, "h"), name="u")
    holiday = pd.Series([0.0, 1.0, 0.0], pd.date_range(start, periods=3), name="holiday")
    run = aligned(pd.concat([target, weather, holiday], axis=1, sort=True))
    assert run.index[:72].equals(target.index)
    np.testing.assert_allclose(run.values[:72, 1], 2 * np.arange(72))
    np.testing.assert_array_equal(run.values[:72, 2], np.repeat([0, 1, 0], 24))


def test_the_calendar_follows_local_time_across_a_clock_change():
    index = pd.date_range("2024-03-20", periods=24 * 20, freq="h", tz="UTC")
    run = aligned(pd.DataFrame({"d": 1.0}, index))
    calendar = Calendar(["day", "week"], "Europe/Paris").fit([run], 1, 3600)
    saturdays_at_eight = pd.DatetimeIndex(["2024-03-30 07:00", "2024-04-06 06:00"], tz="UTC")
    winter, summer = calendar(saturdays_at_eight)
    np.testing.assert_allclose(winter, summer)
    assert winter[calendar.names_.index("calendar:saturday")] == 1
    assert winter[0] == pytest.approx(np.sin(2 * np.pi * 8 / 24))


@pytest.mark.parametrize(("weekend", "cycles"), [(0, []), (2, ["week"])])
def test_only_cycles_that_show_are_taken(weekend, cycles):
    index = pd.date_range("2024-01-01", periods=24 * 70, freq="h")
    values = np.random.default_rng(0).normal(size=len(index)) + weekend * (index.day_of_week >= 5)
    assert Calendar().fit([aligned(pd.DataFrame({"d": values}, index))], 1, 3600).cycles_ == cycles
