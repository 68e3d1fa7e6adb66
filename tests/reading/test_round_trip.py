"""Write a random table in a random dialect, and read it back."""

import csv
import gzip
import io
import random
from dataclasses import dataclass

import numpy as np
import openpyxl
import pandas as pd
import pytest

from nbtorch.errors import NbtorchError
from nbtorch.reading import table
from nbtorch.reading.assembly import gathering
from nbtorch.reading.lines import LineReader, decode_lines
from nbtorch.reading.sources import decoding

pytestmark = pytest.mark.filterwarnings("ignore::nbtorch.errors.NbtorchWarning")

NAMES = ["Flow", "T_in", "Wärme", "dp (bar)", "FIC-101.PV", "Speed, rpm", "Oil temp", "P", "x;y", "Level %"]
MISSING = ["", "Bad Data", "I/O Timeout", "NaN", "#N/A", "inf", "---"]
STAMPS = {
    "iso": lambda time: [f"{time:%Y-%m-%d %H:%M:%S}"],
    "iso with T": lambda time: [f"{time:%Y-%m-%dT%H:%M:%S}.000"],
    "day first": lambda time: [f"{time:%d/%m/%Y %H:%M:%S}"],
    "dotted": lambda time: [f"{time:%d.%m.%y %H:%M:%S}"],
    "month first": lambda time: [f"{time.month}/{time.day}/{time:%Y %I:%M:%S %p}"],
    "month name": lambda time: [f"{time:%d-%b-%Y %H:%M:%S}"],
    "spelled out": lambda time: [f"{time:%A, %B %d, %Y %H:%M:%S}"],
    "compact": lambda time: [f"{time:%Y%m%d%H%M%S}"],
    "epoch": lambda time: [str(int(time.timestamp()))],
    "epoch ms": lambda time: [str(int(time.timestamp()) * 1000)],
    "excel": lambda time: [f"{(time - pd.Timestamp('1899-12-30')) / pd.Timedelta(days=1):.6f}"],
    "two columns": lambda time: [f"{time:%d/%m/%Y}", f"{time:%H:%M:%S}"],
    "none": lambda time: [],
}


def random_table(chance):
    rows, names = chance.randint(4, 50), chance.sample(NAMES, chance.randint(1, 5))
    numbers = np.random.default_rng(chance.getrandbits(32))
    scales = 10.0 ** numbers.integers(0, 6, len(names))
    values = (numbers.normal(chance.choice([0, 3]), 1, (rows, len(names))) * scales).round(2)
    values[0] = np.floor(values[0]) + 0.25
    if len(names) > 1:
        values[2:, 1:][numbers.random((rows - 2, len(names) - 1)) < 0.1] = np.nan
    start = pd.Timestamp(chance.randint(1995, 2030), chance.randint(1, 12), chance.randint(13, 28), 9, 1, 7)
    index = pd.date_range(start, periods=rows, freq=chance.choice(["1s", "1min", "10min", "7h"]), unit="us")
    return pd.DataFrame(values, index, names)


@dataclass
class Written:
    content: bytes
    frame: pd.DataFrame
    in_order: bool


def write_randomly(seed):
    chance = random.Random(seed)
    frame = random_table(chance)
    separator, mark = chance.choice(",;\t|"), chance.choice(".,")
    group = chance.choice(["", "", " ", "'", "," if mark == "." else "."])
    form = chance.choice(list(STAMPS))
    has_header = form == "excel" or len(frame.columns) == 1 or chance.random() < 0.85

    def number(value):
        if np.isnan(value):
            return chance.choice(MISSING)
        return f"{value:,.2f}".translate({ord(","): group, ord("."): mark})

    rows = [STAMPS[form](time) + [number(value) for value in row] for time, row in frame.iterrows()]
    lead = [["Timestamp"], ["Date", "Time"], []][len(STAMPS[form](frame.index[0])) - 1]
    in_order = not lead or not has_header or chance.random() < 0.7
    if not in_order:
        chance.shuffle(rows)
    if not lead:
        frame = frame.reset_index(drop=True)
    if chance.random() < 0.3:
        rows.insert(chance.randrange(len(rows)), chance.choice([[], [""] * len(rows[0])]))
    top = []
    if has_header:
        top += chance.choice([[], [], [["Unit 4 export"], []], [["# exported 2024-01-05 by ops"]]])
        top.append(lead + list(frame))
        if chance.random() < 0.3:
            top.append([""] * len(lead) + [chance.choice(["°C", "[bar]", "m3/h", "%"]) for _ in frame])
    else:
        frame.columns = [f"column_{len(lead) + position + 1}" for position in range(frame.shape[1])]
    if chance.random() < 0.2:
        rows = [[*row, ""] for row in rows]
    text = io.StringIO()
    quoting = chance.choice([csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    ending = chance.choice(["\n", "\r\n", "\r"])
    csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=ending).writerows(top + rows)
    encoding = chance.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
    return Written(text.getvalue().encode(encoding), frame, in_order)


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, check_names=False, check_freq=False, check_exact=True)


@pytest.mark.parametrize("seed", range(200))
def test_a_table_comes_back_from_any_dialect(seed, write):
    written = write_randomly(seed)
    path = write(gzip.compress(written.content) if seed % 7 == 0 else written.content)
    assert_same(table.read_table(path), written.frame)


@pytest.mark.parametrize("seed", range(300, 345))
def test_lines_come_back_one_by_one(seed):
    written = write_randomly(seed)
    chunks = [written.content[start : start + 37] for start in range(0, len(written.content), 37)]
    lines = list(decode_lines(chunks))
    # Without a preview, the first line must settle what later ones would.
    reader = LineReader(() if written.in_order and seed % 2 else lines, wanted=list(written.frame))
    times, values = zip(*filter(None, map(reader.parse, lines)), strict=True)
    found = pd.DataFrame(values, None if times[0] is None else times).sort_index()
    if times[0] is not None:  # Pandas 2 gathers timestamps of any unit in nanoseconds.
        found.index = found.index.as_unit(written.frame.index.unit)
    assert_same(found, written.frame)


@pytest.mark.parametrize("seed", range(10))
def test_a_table_comes_back_from_a_long_file_a_workbook_and_parquet(seed, tmp_path):
    frame = random_table(random.Random(seed)).rename_axis("Time")
    long = (
        frame.reset_index().melt("Time", var_name="Tag", value_name="Value").sample(frac=1, random_state=seed)
    )
    long.to_csv(tmp_path / "long.csv", index=False, sep=";", decimal=",")
    assert_same(table.read_table(tmp_path / "long.csv")[list(frame)], frame)

    book = openpyxl.Workbook()
    for row in [["Unit 4"], [], [None, "Time", *frame]]:
        book.active.append(row)
    for time, row in frame.iterrows():
        book.active.append([None, time, *("Bad" if np.isnan(value) else value for value in row)])
    book.save(tmp_path / "book.xlsx")
    assert_same(table.read_table(tmp_path / "book.xlsx"), frame)

    frame.to_parquet(tmp_path / "table.parquet")
    assert_same(table.read_table(tmp_path / "table.parquet"), frame)


@pytest.mark.parametrize("seed", range(16))
def test_chunks_equal_the_whole_even_when_little_can_be_held(seed, tmp_path, monkeypatch):
    numbers = np.random.default_rng(seed)
    times = pd.date_range("2024-01-10", periods=40, freq="3h", unit="us")
    index = pd.MultiIndex.from_product([["pump A", "pump B"], times], names=["run", "time"])
    frame = pd.DataFrame(numbers.normal(size=(80, 2)).round(4), index, ["a", "b"])
    rows = frame.assign(fault=numbers.integers(0, 2, 80)).reset_index()
    rows = pd.concat([rows, rows[:5]]).sample(frac=1, random_state=seed) if seed % 2 else rows
    rows.to_csv(tmp_path / "fleet.csv", index=False, date_format="%d/%m/%Y %H:%M")
    options = {"run": "run", "label": "fault", "resample": "12h" if seed % 4 > 1 else None}
    whole = table.load_table(tmp_path / "fleet.csv", **options)

    if options["resample"]:
        frame = frame.groupby(["run", pd.Grouper(level="time", freq="12h")]).mean()
    if not (options["resample"] and seed % 2):  # There the repeated rows weigh twice.
        pd.testing.assert_frame_equal(whole.frame.sort_index(), frame)

    monkeypatch.setattr(decoding, "MAX_LINE_LENGTH", 700)
    monkeypatch.setattr(gathering, "CELLS_HELD", 30)
    monkeypatch.setattr(table, "CELLS_HELD", 30)
    chunks = list(table.iter_tables(tmp_path / "fleet.csv", chunk_rows=6, **options))
    assert max(len(chunk.frame) for chunk in chunks) == 6
    pd.testing.assert_frame_equal(pd.concat(chunk.frame for chunk in chunks), whole.frame)
    pd.testing.assert_series_equal(pd.concat(chunk.labels for chunk in chunks), whole.labels)


@pytest.mark.parametrize("seed", range(100))
def test_a_mangled_file_is_read_or_refused_but_never_crashes(seed, write):
    chance = random.Random(seed)
    content = bytearray(write_randomly(seed).content)
    for _ in range(chance.randint(1, 12)):
        at = chance.randrange(len(content) + 1)
        scrap = chance.choice(
            [b"", b'"', b"\n", b",", b"\0", b"\xff", b"#", b"9" * 30, b" ", b"e999", b"\xc2\xb2"]
        )
        content[at : at + chance.choice([0, 1, 40, 400])] = scrap
    try:
        frame = table.read_table(write(bytes(content)))
    except NbtorchError as error:
        assert "plant.csv" in str(error) or "data." in str(error)
    else:
        assert set(frame.dtypes) == {np.dtype(float)} and not np.isinf(frame.to_numpy()).any()
        assert frame.index.is_monotonic_increasing and frame.index.is_unique
