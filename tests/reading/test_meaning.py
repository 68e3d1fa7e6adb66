"""Periods, the sensor sheet, held values, and means by kind."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

from nbtorch import read_table
from nbtorch.data.provenance import Provenance
from nbtorch.data.runs import Clock
from nbtorch.errors import ConfigError, DataError
from nbtorch.reading.sheet_file import read_sheet
from nbtorch.reading.table import iter_tables
from nbtorch.signals.sheet import Sheet, Tag

pytestmark = pytest.mark.filterwarnings("ignore::nbtorch.errors.NbtorchWarning")


def timed(rows=96, freq="h", **columns):
    index = pd.date_range("2024-05-01", periods=rows, freq=freq, name="time", unit="us")
    return pd.DataFrame({"flow": np.random.default_rng(0).normal(50, 5, rows).round(3)} | columns, index)


def test_start_and_end_part_a_record_without_overlap(read):
    frame = timed()
    earlier, later = (read(frame.to_csv(), **{key: "2024-05-03"}).frame for key in ("end", "start"))
    assert len(earlier) == 48 and pd.concat([earlier, later]).equals(frame)


@pytest.mark.parametrize(
    ("exclude", "gone"),
    [
        ("2024-05-01T03:00/2024-05-01T05:00", range(3, 6)),
        (("2024-05-01 03:00", "2024-05-01 05:00"), range(3, 6)),
        ([[pd.Timestamp("2024-05-01 03:00"), "2024-05-02"]], range(3, 48)),
        (["2024-05-02", "2024-05-04T20:00/"], [*range(24, 48), *range(92, 96)]),
        ([{"start": "02.05.2024 00:00", "end": "02.05.2024 01:00"}], [24, 25]),
        ([], []),
    ],
)
def test_forms_of_an_excluded_period(read, exclude, gone):
    frame = timed()
    assert read(frame.to_csv(), exclude=exclude).frame.equals(frame.drop(frame.index[list(gone)]))


def test_periods_from_a_spreadsheet_with_runs_and_zones(read, write):
    text = pd.concat({"a": timed(6), "b": timed(6)}, names=["unit"]).to_csv()
    periods = write("Stops\nStart;End;Run\n01.05.2024 01:00;01.05.2024 03:00;b\n;;\n", "stops.csv", "utf-16")
    frame = read(text, run="unit", exclude=periods, timezone="Asia/Tokyo", end="2024-04-30T20:00Z").frame
    assert [f"{run}{time.hour}" for run, time in frame.index] == ["a0", "a1", "a2", "a3", "a4", "b0", "b4"]


def test_a_cut_in_a_table_without_times_begins_a_run(read):
    frame = read(timed(10).to_csv(index=False), start=1, exclude=["row 4/row 5"]).frame
    assert frame.index.get_level_values(-1).tolist() == [1, 2, 3, 6, 7, 8, 9]
    assert Clock().runs(frame.index) == [slice(0, 3), slice(3, 7)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "2030-01-01"}, "runs from 2024-05-01"),
        ({"start": "soon"}, "not a time such as"),
        ({"start": "02/05/2024"}, "day or its month"),
        ({"end": 12}, "give periods as times"),
        ({"end": "2024-05-02T00:00Z"}, "data.timezone"),
        ({"exclude": ["2024-05-03/2024-05-02"]}, "before its start"),
        ({"exclude": "absent.csv"}, "cannot be read"),
        ({"hold": 15}, "duration such as"),
        ({"hold": {"flw": "1h"}}, "Did you mean 'flow'"),
    ],
)
def test_mistakes_name_their_fix(read, options, message):
    with pytest.raises((ConfigError, DataError), match=message):
        read(timed().to_csv(), **options)


def test_the_sheet_chooses_columns_and_screens_readings(read, write):
    sheet = (
        "Tag;Kind;Min;Max;Description\nFLOW;;40,5;60;Feed\nid;measurement;;;\nspare;ignored;;;\nc;label;;;\n"
    )
    frame = timed(id=3, spare=1.5, c=0)
    table = read(frame.to_csv(), sensors=write(sheet, "sheet.csv"))
    assert list(table.frame) == ["flow", "id"] and table.labels.name == "c"
    assert table.frame["flow"].equals(frame["flow"].where(frame["flow"].between(40.5, 60)))
    assert table.account.made_missing["flow"]["below 40.5"] == (frame["flow"] < 40.5).sum() > 0
    assert Provenance.of(table.frame).sheet["flow"] == {"description": "Feed", "low": 40.5, "high": 60}


def test_a_written_sheet_reads_back(tmp_path):
    sheet = Sheet(
        {
            "=A1+B2": Tag("-40, or less", "°C", "input", -1.234, 1e6, 0.125, 1350.0),
            "7": Tag(hold=math.inf),
            "b": Tag(hold=0.0),
        }
    )
    sheet.write(tmp_path / "sheet.csv")
    assert read_sheet(tmp_path / "sheet.csv") == sheet == read_sheet(sheet.plain())
    assert '"=' not in (tmp_path / "sheet.csv").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,angel,,", "line 2 .* Did you mean 'angle'"),
        ("a,,5,1", "less than high"),
        ("a,,5 bar,", "without a unit"),
        ('a,,"1,500",', "thousands"),
        ("a,,,\na,,,", "line 3 .* second time"),
        ("a,,1,5,7", "more cells"),
    ],
)
def test_a_mistake_in_the_sheet_names_its_line(write, rows, message):
    with pytest.raises(ConfigError, match=message):
        read_sheet(write(f"tag,kind,low,high\n{rows}\n"))


def test_kinds_and_units_are_guessed(read):
    steps, rows = np.random.default_rng(1).normal(size=400), np.arange(400)
    columns = {
        "x17": (30 * steps.cumsum()) % 360,
        "yaw": 100 + steps,
        "Bearing [°C]": 100 + steps,
        "strokes": (5 + steps.clip(-3)).cumsum().round() % 700,
        "E (kWh)": (rows // 8) * 2,
        "head_pressure": 10**7 + 9 * rows,
        "fault_current": (20 + 3 * steps).round(),
        "class": np.repeat([0, 4, 104, 0], 100),
        "recipe": np.repeat(["a", "b"], 200),
        "operator": np.tile(np.repeat(["x", "y"], 50), 4),
    }
    sheet = read(timed(400, **columns).to_csv(), modes=True).account.sheet
    kinds = "angle angle measurement counter counter measurement measurement label mode ignored"
    assert [sheet[name]["kind"] for name in columns] == kinds.split()
    assert {tag.get("unit") for tag in sheet.values()} == {None, "°C", "kWh"}


def test_angles_are_averaged_on_the_circle_and_a_mode_is_the_last(read):
    frame = timed(4, "min", wind_dir=[350.0, 20, 100, 120], grade=["a", "B", "b", "a"])
    for text in (frame.to_csv(), frame[::-1].to_csv()):
        means = read(text, resample="2min", wanted=["grade"]).frame
        assert means["wind_dir"].tolist() == [5, 110] and means["grade"].str.lower().tolist() == ["b", "a"]


def logged_on_change(seed=0, rows=400):
    """What a historian logs, each reading some seconds into its minute; and what it then knows."""
    random = np.random.default_rng(seed)
    truth = timed(rows, "min", level=0.0, temp=0.0)
    lines = []
    for tag in truth:
        walk, known = random.normal(size=rows).cumsum().round(3), math.inf
        for time, value in zip(truth.index, walk, strict=True):
            if abs(value - known) > 1 or time == truth.index[-1]:
                known = value
                lines.append((time + pd.Timedelta(seconds=int(random.integers(60))), tag, value))
            truth.loc[time, tag] = known
    return pd.DataFrame(sorted(lines), columns=["time", "tag", "value"]), truth


def test_values_logged_on_change_are_held_on_a_clock(read):
    log, truth = logged_on_change()
    table = read(log.to_csv(index=False))
    assert table.frame[list(truth)].equals(truth) and "data.hold" in table.told
    wide = log.pivot(index="time", columns="tag", values="value").to_csv()
    assert read(wide).frame[list(truth)].equals(truth)
    settled = read(wide, hold="1h", resample="1min", start="2024-05-01T02:00")
    assert settled.frame[list(truth)].equals(truth[120:]) and not settled.told
    assert len(read(wide, hold=False).frame) == log["time"].nunique()


def test_an_outage_of_the_logger_is_not_held_over(read):
    log, _ = logged_on_change()
    log.loc[log["time"] > "2024-05-01 03:00", "time"] += pd.Timedelta("2D")
    table = read(log.to_csv(index=False))
    assert table.account.sampling.n_gaps == 1 and len(table.frame) < 500


def test_what_is_held_is_the_last_reading_of_a_period_and_not_its_mean(read):
    text = "time,tag,value\n" + "".join(
        f"2024-05-01 00:{time},a,{value}\n" for time, value in [("00:10", 1), ("00:50", 3), ("03:00", 7)]
    )
    assert read(text, resample="1min", hold="5min").frame["a"].tolist() == [2, 3, 3, 7]


def test_a_slow_tag_is_held_until_it_is_overdue_or_bad(read):
    frame = timed(300, "min")
    lab = frame["flow"].where(np.arange(300) % 10 == 0).astype(object)
    lab.iloc[100], lab.iloc[200:] = "Bad Data", np.nan
    held = read(frame.assign(lab=lab).to_csv()).frame["lab"]
    assert np.flatnonzero(held.isna()).tolist() == [*range(100, 110), *range(206, 300)]
    assert (held.iloc[20:30] == frame["flow"].iloc[20]).all()


def test_holes_and_dead_sensors_are_not_held(read):
    frame, random = timed(300, "min"), np.random.default_rng(0)
    frame["holes"] = frame["flow"].where(random.random(300) > 0.3)
    frame["dead"] = frame["flow"][:40]
    table = read(frame.to_csv())
    assert table.frame.equals(frame) and not table.told


def test_a_setpoint_is_not_held_into_another_run(read):
    one = timed(30, "min", setpoint=[5] + [None] * 29)
    text = pd.concat({"a": one, "b": one.assign(setpoint=None)}, names=["unit"]).to_csv()
    assert read(text, run="unit").frame["setpoint"].isna().tolist() == [False] * 30 + [True] * 30


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.integers(1, 60), st.sampled_from([None, "20s", "5min"]))
def test_chunks_add_up_to_the_whole(seed, rows, resample):
    log = logged_on_change(seed, 100)[0]
    options = {"resample": resample, "exclude": "2024-05-01T00:30/2024-05-01T00:40"}
    chunks = [table.frame for table in iter_tables(log, rows, **options)]
    assert max(map(len, chunks)) <= rows and pd.concat(chunks).equals(read_table(log, **options))


def like(table):
    return Provenance.of(table.frame).remembered(table.frame)


def test_the_next_file_is_read_like_the_first_and_without_its_warnings(read):
    first = read("t0;a;note\n15/03/2024 10:00;0,5 W;x\n15/03/2024 10:01;-1 W;x\n", sentinels=[-1], time="t0")
    later = read("t0;a;note\n01/04/2024 10:00;1,250 kW;y\n01/04/2024 10:01;0,5 kW;y\n", like=like(first))
    assert "note" in first.told and not later.told
    assert later.frame["a"].to_dict() == {
        pd.Timestamp("2024-04-01 10:00"): 1250,
        pd.Timestamp("2024-04-01 10:01"): 500,
    }
    assert read("a,b\n-1,2\n3,4\n", like=like(first)).frame["a"].isna().tolist() == [True, False]


def test_remembered_options_give_way_to_a_file_that_differs(read):
    options = {"time_format": "%H|%M %Y%j", "decimal": "comma", "ignore": ["b"], "separator": ";"}
    first = read("when;a;b\n10|00 2024075;0,5;1\n10|01 2024075;1,5;1\n", **options)
    later = read("time,a\n2024-04-01 10:00,1.234\n2024-04-01 10:01,2.500\n", like=like(first)).frame
    assert later["a"].tolist() == [1.234, 2.5] and later.index[0] == pd.Timestamp("2024-04-01 10:00")


def test_a_table_that_was_read_still_goes_to_parquet(read, tmp_path):
    frame = read(timed().to_csv(), sensors={"flow": {"unit": "t/h"}}).frame
    frame.to_parquet(tmp_path / "a.parquet")
    assert Provenance.of(pd.read_parquet(tmp_path / "a.parquet")).sheet == {"flow": {"unit": "t/h"}}


def test_reports_are_told_of_readings_out_of_range(read):
    like = {"sheet": {"flow": {"low": 45.0}}, "options": {}, "settled": []}
    table = timed()
    (warning,) = Provenance.of(read(table.to_csv(), like=like).frame).warnings
    assert f"'below 45' x {(table['flow'] < 45).sum()}" in warning
    assert not Provenance.of(read(table.clip(lower=46).to_csv(), like=like).frame).warnings


def test_a_reading_on_the_edge_of_the_valid_range_is_kept(read):
    table = read("flow\n-0.1\n0\n5\n10\n10.1\n", sensors={"flow": {"low": 0, "high": 10}})
    assert table.frame["flow"].notna().tolist() == [False, True, True, True, False]
