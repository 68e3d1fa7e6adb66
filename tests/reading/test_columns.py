"""Numbers, missing values, and which columns are sensors."""

import numpy as np
import pandas as pd
import pytest

from nbtorch import read_table
from nbtorch.errors import DataError
from nbtorch.reading.values.spelling import to_number


@pytest.mark.parametrize(
    ("cell", "mark", "value"),
    [
        ("1,234.5", ".", 1234.5),
        ("1.234.567,5", ",", 1234567.5),
        ("1\u202f234,5", ",", 1234.5),
        ("12,34,567", ".", 1234567),
        ("\u22121,5E-2", ",", -0.015),
        ("1.5D+02", ".", 150),
        ("(1.5)", ".", -1.5),
        ("1.5-", ".", -1.5),
        *(
            (cell, ".", None)
            for cell in ["1,5", "0,123", "1.2.3", "1_000", "10²", "0x10", "-", "e5", "1 2", "<5"]
        ),
    ],
)
def test_spellings_of_a_number(cell, mark, value):
    assert to_number(cell, mark) == value


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("a;b\n1.234;0,5\n2.500;1,5\n", [1234, 2500]),
        ("a;b\n1.234;0.5\n2.500;1.5\n", [1.234, 2.5]),
        ('a,b\n"1,234",0.5\n987,1.5\n', [1234, 987]),
        ("a,b\n1.234,5\n2.500,1\n", [1.234, 2.5]),
        ("a;b\n1.5;0,5\n0.5;1,5\n", [1.5, 0.5]),
        ("a;b\n12,5 °C;1\n11 °C;0\n", [12.5, 11]),
    ],
)
def test_marks_are_settled_by_the_column_and_then_by_the_file(read, text, values):
    assert read(text).frame["a"].tolist() == values


@pytest.mark.parametrize("text", ["a\tb\n1,234\t5\n2,500\t1\n", "a;b\n1.234;5\n987;1\n"])
def test_an_ambiguous_mark_asks_for_the_option(read, text):
    with pytest.raises(DataError, match=r"line 2 .*data\.decimal"):
        read(text)
    assert {read(text, decimal=mark).frame.iloc[0, 0] for mark in ("point", "comma")} == {1.234, 1234}


def test_two_marks_in_one_column_are_refused(read):
    with pytest.raises(DataError, match="line 4 holds '2,5'"):
        read("a;b\n1.5;1\n0.5;2\n2,5;1\n")


def test_a_cell_in_another_unit_is_not_taken_at_face_value(read):
    table = read("a,b\n900 kW,1\n1.2 MVA,2\n800 kW,1\n")
    assert table.frame["a"].fillna(-1).tolist() == [900, -1, 800]
    assert "'1.2 MVA'" in table.told


def test_text_infinities_and_sentinels_become_missing_and_are_counted(read):
    cells = ["1.5", "Bad Data", "Bad Data", "I/O Timeout", "-inf", "1e999", "-9999", "Off", "2.5"]
    table = read("a,b\n" + "".join(f"{cell},0.5\n" for cell in cells), sentinels=[-9999])
    assert table.frame["a"].dropna().to_dict() == {0: 1.5, 8: 2.5}
    assert table.account.made_missing == {
        "a": {"Bad Data": 2, "I/O Timeout": 1, "-inf": 1, "inf": 1, "-9999": 1, "Off": 1}
    }
    assert "'Bad Data' x 2" in table.told


def test_likely_sentinels_are_kept_with_a_warning_and_ordinary_nines_draw_none(read):
    table = read("a,b\n20.5,950\n-999.9,999\n21.5,900\n")
    assert table.frame["a"][1] == -999.9
    assert "data.sentinels=[-999.9]" in table.told and "'b'" not in table.told


def test_a_sentinel_is_found_in_single_precision(load, tmp_path):
    pd.DataFrame({"a": np.float32([1.5, -999.9])}).to_parquet(tmp_path / "a.parquet")
    assert load(tmp_path / "a.parquet", sentinels=-999.9).frame["a"].isna().tolist() == [False, True]


@pytest.fixture
def export():
    numbers, rows = np.random.default_rng(0), np.arange(40)
    sensors = {"flow": numbers.normal(size=40), "T_in": 20 + rows / 8, "steady": 5, "dead": "Bad Data"}
    sensors |= {"pump": np.where(rows % 3, "ON", "OFF"), "rpm": numbers.integers(900, 1000, 40)}
    others = {
        "n": rows + 7,
        "hours": 500 + 3 * rows,
        "anomaly": rows // 30,
        "operator": "Ada",
        "batch": rows // 20,
    }
    return pd.DataFrame(sensors | others | {"Time (s)": rows / 2}).to_csv()


def test_only_sensors_are_delivered_and_the_rest_is_named(read, export):
    table = read(export)
    assert list(table.frame) == ["flow", "T_in", "steady", "dead", "pump", "rpm", "hours"]
    assert table.frame["pump"][:3].tolist() == [0, 1, 1] and table.frame["dead"].isna().all()
    assert table.account.left_out == {
        "column_1": "a row counter",
        "n": "a row counter",
        "anomaly": "a label",
        "operator": "text",
        "batch": "an identifier",
        "Time (s)": "a time that was not read",
    }
    assert all(repr(name) in table.told for name in table.account.left_out)


def test_named_columns_are_delivered_whatever_they_look_like(read, export):
    assert list(read(export, columns=["HOURS", "*p*"]).frame) == ["hours", "pump", "rpm"]
    frame = read(export, wanted=["N", "operator", "absent"], ignore=["flow"]).frame
    assert frame["n"][0] == 7 and frame["operator"].isna().all() and "flow" not in frame
    with pytest.raises(DataError, match="'operator' holds text"):
        read(export, columns=["operator"])


def test_runs_and_labels_follow_their_rows(read):
    text = "time,asset,a,state\n" + "".join(
        f"2024-03-15 10:0{minute},{asset},{value},{state}\n"
        for minute, asset, value, state in [
            (1, "P2", 1.5, "ok"),
            (0, "P1", 2.5, "leak"),
            (0, "P2", 0.5, "ok"),
        ]
    )
    table = read(text, run="asset", label="state")
    assert [(run, time.minute) for run, time in table.frame.index] == [("P2", 0), ("P2", 1), ("P1", 0)]
    assert table.frame["a"].tolist() == [0.5, 1.5, 2.5]
    assert table.labels.tolist() == ["ok", "ok", "leak"] and table.labels.index.equals(table.frame.index)


def test_a_long_table_by_its_names_or_by_options(read):
    rows = "".join(
        f"2024-03-15 10:0{minute},{tag},{value},192\n"
        for minute in (0, 1)
        for tag, value in [("flow", 1.5 + minute), ("pump", ["On", "Off"][minute])]
    )
    expected = {"flow": [1.5, 2.5], "pump": [1, 0]}
    assert read("time,Tag,Value,Quality\n" + rows).frame.to_dict("list") == expected
    assert read("time,x,y,z\n" + rows, tag="x", value="y").frame.to_dict("list") == expected
    assert list(read("time,Tag,Value,Quality\n" + rows, columns=["pump"]).frame) == ["pump"]


def test_tags_that_were_not_sampled_together_are_aligned_by_resampling(read):
    text = "time,tag,value\n2024-03-15 10:00:01,a,1.5\n2024-03-15 10:00:07,b,2.5\n2024-03-15 10:00:31,a,0.5\n"
    assert "data.resample" in read(text).told
    assert read(text, resample="1min").frame.to_dict("list") == {"a": [1.0], "b": [2.5]}


def test_a_reading_of_bad_quality_is_missing(read):
    table = read("time,tag,value,quality\n2024-03-15 10:00,a,1.5,Good\n2024-03-15 10:01,a,0,Bad_NoComm\n")
    assert table.frame["a"].fillna(-1).tolist() == [1.5, -1]
    assert table.account.made_missing == {"a": {"Bad": 1}}


def test_tags_that_take_turns_make_a_long_table_whatever_the_names(read):
    table = read("time,x,y\n" + "".join(f"2024-03-15 10:00:0{row},T{row % 2},{row}.5\n" for row in range(4)))
    assert {name: column.dropna().tolist() for name, column in table.frame.items()} == {
        "T0": [0.5, 2.5],
        "T1": [1.5, 3.5],
    }
    assert "data.run" in table.told


def test_columns_and_tags_can_be_renamed(tmp_path):
    wide, long = tmp_path / "wide.csv", tmp_path / "long.csv"
    wide.write_text("a,b\n1.5,2.5\n3.5,0.5\n")
    long.write_text(
        "time,tag,value\n2025-01-01,a,1.5\n2025-01-01,b,2.5\n2025-01-02,a,3.5\n2025-01-02,b,0.5\n"
    )
    for path in (wide, long):
        table = read_table(path, rename={"A": "b", "b": "a", "absent": "c"})
        assert table.to_dict("list") == {"b": [1.5, 3.5], "a": [2.5, 0.5]}
        with pytest.raises(DataError, match="two columns called 'b'"):
            read_table(path, rename={"a": "b"})
