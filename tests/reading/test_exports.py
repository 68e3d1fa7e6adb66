"""The habits of particular systems: their dates, units, quality codes and formats."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from nbtorch.data.provenance import reading_warnings
from nbtorch.errors import DataError

TIMES = pd.date_range("2024-02-27 22:00", periods=60, freq="2h")


def lines(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=False))]) + "\n"


@pytest.mark.parametrize(
    ("pattern", "zone"),
    [
        ("%d %m %Y %H:%M", None),
        ("%m %d %Y %H:%M:%S", None),
        ("%Y %m %d %H:%M", None),
        ("%d %m %Y,%H:%M", None),
        ("%d %m %y %H:%M", None),
        ("%a %d %m %Y %H %M %S", None),
        ("%Y_%m_%d_%H_%M", None),
        ("%H:%M:%S %d.%m.%Y", None),
        ("%d%m%Y %H%M", None),
        ("DT#%Y-%m-%d-%H:%M:%S", None),
        ("%Y. %m. %d. %H:%M", None),
        ("%Y年%m月%d日 %H時%M分", None),
        ("%d.%m.%Y,%H.%M.%S", None),
        ("%a %b %d %H:%M:%S UTC %Y", "UTC"),
        ("%Y-%m-%dT%H:%M+01:00 W. Europe Standard Time", "+01:00"),
        ("%Y-%m-%d %H:%M Europe/Oslo", None),
        ("%Y-%m-%dT%H:%M:%S-05:00 New_York", "-05:00"),
        ("%Y-%m-%dT%H:%M:%S+01:00[Europe/Paris]", "+01:00"),
        ("%Y-%m-%dT%H:%M:%SZ UTC", "UTC"),
        ("%a %b %d %Y %H:%M:%S GMT+0100 (CET)", "+01:00"),
    ],
)
def test_spaced_dates_and_names_of_zones(read, pattern, zone):
    header = "date,time,a" if "," in pattern else "time,a"
    frame = read(lines(header, TIMES.strftime(pattern), np.arange(60) / 2)).frame
    assert list(frame.index) == list(TIMES.tz_localize(zone))


@pytest.mark.parametrize("options", [{}, {"time": ["Date", "Time"]}, {"time": "Date"}])
@pytest.mark.parametrize("clock", [TIMES.strftime("%H:%M:%S"), TIMES.strftime("%I:%M %p"), TIMES.hour / 24])
def test_a_serial_date_beside_a_time_of_day(read, clock, options):
    days = (TIMES - pd.Timestamp("1899-12-30")).days
    assert list(read(lines("Date,Time,a", days, clock, [1.5] * 60), **options).frame.index) == list(TIMES)


@pytest.mark.parametrize(
    ("header", "pattern"),
    [
        ("Date,Time", "%Y-%m-%d,%H%M"),
        ("Date,Time", "%Y%m%d,%H%M%S"),
        ("Date,Hour,Minute", "%d.%m.%Y,%H,%M"),
        ("Year,DOY,HHMM", "%Y,%j,%H%M"),
        ("Year,DOY,Time", "%Y,%j,%H:%M"),
    ],
)
@pytest.mark.parametrize("rows", [20, 100])  # Within one day, and past midnight.
def test_a_time_of_day_that_is_a_number(read, header, pattern, rows):
    times = pd.date_range("2024-03-15 09:00", periods=rows, freq="20min")
    for written in (times.strftime(pattern), times.strftime(pattern).str.replace(",0", ",")):
        frame = read(lines(f"{header},a", written, np.arange(rows) / 2)).frame
        assert list(frame.index) == list(times) and list(frame) == ["a"]


def test_hours_beside_the_dates_of_several_machines_are_a_sensor(read):
    dates, hours = TIMES[::12].strftime("%Y-%m-%d").repeat(3), np.arange(15) * 7 % 24
    assert list(read(lines("date,unit,hour", dates, "xyz" * 5, hours), run="unit").frame) == ["hour"]


def test_dates_do_not_swallow_rows_whose_time_of_day_is_unread(read):
    with pytest.raises(DataError, match="repeated"):
        read(
            lines(
                "date,slot,b,a",
                TIMES.strftime("%Y-%m-%d"),
                TIMES.strftime("at %H"),
                [1.5] * 60,
                np.arange(60) / 2,
            )
        )


@pytest.mark.parametrize("pattern", ["%m/%d/%Y %H:%M", "%d/%m/%Y %H:%M"])
def test_dates_that_a_spreadsheet_swapped_are_swapped_back(load, tmp_path, pattern):
    def sheet(cell):
        cells = [cell(time) if time.day <= 12 else time.strftime(pattern) for time in TIMES]
        pd.DataFrame({"time": cells, "a": 1.5}).to_excel(tmp_path / "a.xlsx", index=False)
        return load(tmp_path / "a.xlsx")

    swapped = sheet(lambda time: datetime(time.year, time.day, time.month, time.hour))
    assert list(swapped.frame.index) == list(TIMES) and "swapped" in swapped.told
    sound = sheet(lambda time: time)
    assert list(sound.frame.index) == list(TIMES) and not sound.told


def test_swapped_dates_that_were_saved_as_serial_days(read):
    swapped = [datetime(t.year, t.day, t.month, t.hour) if t.day <= 12 else None for t in TIMES]
    cells = [
        (own - datetime(1899, 12, 30)) / pd.Timedelta("1D") if own else time.strftime("%m/%d/%Y %H:%M")
        for own, time in zip(swapped, TIMES, strict=True)
    ]
    assert list(read(lines("time,a", cells, [1.5] * 60)).frame.index) == list(TIMES)
    assert "may have swapped" in read(lines("time,a", filter(None, swapped), [1.5] * 60)).told


@pytest.mark.parametrize(("name", "pattern"), [("stamp", "%Y-%j %Hh"), ("x", "%H:%M on %d.%m.%Y")])
def test_times_that_cannot_be_read_are_reported_as_that(read, name, pattern):
    text = lines(f"{name},a", TIMES.strftime(pattern), np.arange(60) / 2)
    table = read(text, columns=["a"])
    assert "data.time_format" in table.told and reading_warnings(table.frame) == [table.told]
    assert read(text).account.left_out == {name: "a time that was not read"}
    assert list(read(text, time_format=pattern).frame.index) == list(TIMES)
    assert not reading_warnings(read(text, time=False).frame)


@pytest.mark.parametrize(
    ("cells", "unit", "values"),
    [
        (["1.47 kW", "1.5 kW", "604 W", "2 MW"], "W", [1470, 1500, 604, 2e6]),
        (["900 kWh", "1.2 MWh", "1.3 MWh"], "kWh", [900, 1200, 1300]),
        (["250 ms", "1.5 s", "2 min"], "s", [0.25, 1.5, 120]),
        (["1.5 kW", "2.5 kW"], "kW", [1.5, 2.5]),
        (["1.5 kgf/cm² g", "2.5 kgf/cm² g"], "kgf/cm² g", [1.5, 2.5]),
        (["900 kg", "1.5 t"], "kg", [900, 1500]),
        (["95 kPa", "1.5 bar"], "bar", [0.95, 1.5]),
        (["512 KiB", "1.5 MiB"], "KiB", [512, 1536]),
        (["604", "1.47 K", "2.5 Mil"], None, [604, 1470, 2.5e6]),
        (["1.5 K", "1.25 K", "950"], None, [1500, 1250, 950]),
        (["293.5 K", "294.5 K", "295"], "K", [293.5, 294.5, 295]),
        (["-1.5Δ°F", "2.5Δ°F"], "Δ°F", [-1.5, 2.5]),
    ],
)
def test_a_column_has_one_unit(read, cells, unit, values):
    table = read(lines("time,a", TIMES, cells))
    assert table.frame["a"].tolist() == values and table.account.sheet["a"].get("unit") == unit


def test_the_files_of_a_folder_share_a_unit(load, write):
    write(lines("time,a", TIMES[:2], ["900 W", "950 W"]), "1.csv")
    folder = write(lines("time,a", TIMES[2:], ["1.5 kW", "2.5 kW"]), "2.csv").parent
    assert load(folder).frame["a"].tolist() == [900, 950, 1500, 2500]


def test_absurd_magnitudes_are_missing_unless_the_whole_column_is_large(read):
    table = read(lines("time,a,density", TIMES, [1.5, 3e24, -7e31, 2.5], [1e21, 2e21, 3.4e38, 3e21]))
    assert table.frame.isna().to_numpy().T.tolist() == [[0, 1, 1, 0], [0, 0, 1, 0]]
    assert table.account.made_missing["a"] == {"absurdly large": 2}
    table = read(lines("time,a,joules", TIMES, [1.5, 4e15, 2.5], [8e11, 9e11, 2e12]))
    assert table.frame.isna().to_numpy().T.tolist() == [[0, 1, 0], [0, 0, 0]]


@pytest.mark.parametrize(
    ("name", "good", "bad", "options"),
    [
        ("Quality", 192, 0, {}),
        ("Quality", 216, 64, {}),
        ("StatusCode", 0, "0x80310000", {}),
        ("Validity", 1, 0, {}),
        ("IsGood", True, False, {}),
        ("Quality", "Good", "Uncertain_LastUsable", {}),
        ("Qlty", "GOOD", "COMM_FAIL", {}),
        ("Quality", "[192] Good", "[0] Bad", {}),
        ("Quality", 0, 1, {"good_quality": [0]}),
        ("x", "A", "F", {"quality": "x", "good_quality": "a"}),
    ],
)
def test_quality_codes_in_long_and_wide_tables(read, name, good, bad, options):
    codes, values = [good, bad, good], [1.5, 0, 2.5]
    long = read(lines(f"time,tag,value,{name}", TIMES, "aaa", values, codes), **options)
    wide = read(
        lines(f"time,b,a,{name if name == 'x' else 'a.' + name}", TIMES, values, values, codes), **options
    )
    for table in (long, wide):
        assert table.frame["a"].fillna(-1).tolist() == [1.5, -1, 2.5]
        assert table.account.made_missing["a"] == {"Bad": 1}
    assert wide.frame["b"].isna().any() == (name == "x")  # A column of its own speaks of the whole row.


def test_a_quality_column_after_each_sensor(read):
    frame = read(lines("time,a,Quality,b,Quality", TIMES, [1.5, 0], [192, 0], [0, 0], [0, 0])).frame
    assert frame.fillna(-1).to_dict("list") == {"a": [1.5, -1], "b": [-1, -1]}


@pytest.mark.parametrize(
    "header",
    ["time,a [bar],a quality,b [K],b quality", "time,a.PV,a.Q,b.PV,b.Q", "time,a,Quality,time,b,Quality"],
)
def test_a_quality_column_finds_its_sensor(read, header):
    second = [TIMES] * (header.count("time") - 1)
    frame = read(lines(header, TIMES, [1.5, 0], [192, 0], *second, [0, 2.5], [24, 192])).frame
    assert frame.fillna(-1).to_numpy().tolist() == [[1.5, -1], [-1, 2.5]]


def test_codes_that_may_be_quality_are_not_passed_over_in_silence(read):
    assert "data.quality" in read(lines("time,a,a_flag,b,b_flag", TIMES, *[[1.5, 0], [0, 1]] * 2)).told
    assert (
        "good_quality=[good]"
        in read(lines("time,tag,value,quality", TIMES, "aa", [1, 2], ["Good", "Frozen"])).told
    )


def test_ambiguous_codes_ask_for_the_option(read):
    text = lines("time,tag,value,quality", TIMES, "aa", [1.5, 0], [0, 1])
    table = read(text)
    assert table.frame["a"].tolist() == [1.5, 0] and "data.good_quality" in reading_warnings(table.frame)[0]
    assert "good_quality" not in read(text, quality=False).told


def test_a_signal_called_quality_or_status_is_a_sensor(read):
    text = lines("time,steam,steam quality,pump,pump status", TIMES, [5, 6], [0.9, 0.8], [7, 8], [0, 1])
    assert read(text).frame.shape == (2, 4)


def test_tags_that_differ_in_case_alone_draw_a_warning(read):
    assert "'FI1', 'fi1' differ only" in read(lines("time,tag,value", TIMES, ["FI1", "fi1"], [1.5, 2.5])).told


def test_a_wincc_log(read):
    rows = ['"a";"15.03.2024 10:00:00";1,5;1', '"$RT_OFF$";"15.03.2024 10:00:30";0;2']
    rows += ['"a";"15.03.2024 10:01:00";0;0', '"$RT_COUNT$";4;;']
    table = read("\n".join(['"VarName";"TimeString";"VarValue";"Validity"', *rows]))
    assert table.frame.fillna(-1).to_dict("list") == {"a": [1.5, -1]} and "damaged" not in table.told


@pytest.mark.parametrize("x", [["", ""], ["2.00", "2.25"]])
@pytest.mark.parametrize("separator", ["\t", ","])
def test_a_labview_file_of_two_segments(read, x, separator):
    def segment(time):
        return (
            f"Channels|2\nDate|2024/03/15|2024/03/15\nTime|{time}|{time}\nY_Unit_Label|V|A\nX0|2|2\n"
            f"Delta_X|0.25|0.25\n***End_of_Header***\nX_Value|u|i|Comment\n{x[0]}|1.5|2|start\n{x[1]}|2.5|3\n\n"
        )

    text = "LabVIEW Measurement|\nWriter_Version|2\n***End_of_Header***\n\n"
    table = read((text + segment("10:00:00.0000000001") + segment("10:00:00.5")).replace("|", separator))
    assert table.frame.to_dict("list") == {"u": [1.5, 2.5] * 2, "i": [2, 3] * 2}
    assert list(table.frame.index) == list(pd.date_range("2024-03-15 10:00", periods=4, freq="250ms"))
    assert table.account.sheet["i"]["unit"] == "A"


def test_the_vendors_byte_of_an_opc_code_is_ignored(read):
    codes = [192, 0x05C0, 0x0500, 0x05DB, 0x05DC]
    lines = [f"2025-01-01 00:0{row},{row + 0.5},{code}" for row, code in enumerate(codes)]
    table = read("\n".join(["time,flow,flow_quality", *lines]))
    assert table.frame["flow"].notna().tolist() == [True, True, False, True, False]
