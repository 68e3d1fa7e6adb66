"""Tables in memory, open files, further formats, and databases."""

import importlib.util
import io
import os
import shutil
import socket
import sqlite3
import subprocess
import tempfile
import traceback
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from nbtorch import read_table
from nbtorch.cli.main import main
from nbtorch.data.labels import fault_codes
from nbtorch.data.provenance import reading_warnings
from nbtorch.data.runs import as_frame
from nbtorch.errors import ConfigError, DataError, NbtorchWarning
from nbtorch.reading.passwords import hide_password, with_password
from nbtorch.reading.sources import database

TIMES = pd.date_range("2024-03-12 22:00", periods=40, freq="h", name="time", unit="us")
TABLE = pd.DataFrame({"flow": np.arange(40) % 7 / 4, "level": np.arange(40.0) % 3}, TIMES)
FLAT = TABLE.reset_index()
PASSWORD = "pale-green-42"


def test_tables_and_open_files():
    polars = pytest.importorskip("polars")
    tables = [FLAT, TABLE, pa.table(FLAT), polars.from_pandas(FLAT), polars.from_pandas(FLAT).lazy()]
    for source in [*tables, io.StringIO(TABLE.to_csv()), io.BytesIO(TABLE.to_parquet())]:
        assert read_table(source).equals(TABLE)
    for table in tables:
        assert as_frame(table).equals(TABLE)
    text = polars.DataFrame({"time": ["15.03.2024 10:00"] * 2, "tag": ["a", "b"], "value": ["1,5", "2,5"]})
    assert read_table(text).to_dict("list") == {"a": [1.5], "b": [2.5]}


def test_further_formats(tmp_path):
    xlwt = pytest.importorskip("xlwt")
    pytest.importorskip("odf")
    FLAT.to_json(tmp_path / "a.jsonl", orient="records", lines=True, date_format="iso")
    FLAT.to_feather(tmp_path / "a.feather")
    FLAT.to_excel(tmp_path / "a.ods", index=False, startrow=2, startcol=1)
    book = xlwt.Workbook()
    sheet = book.add_sheet("log")
    for row, cells in enumerate([list(FLAT), *FLAT.itertuples(index=False)]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell, xlwt.easyxf(num_format_str="0.00" if column else "D/M/YY h:mm"))
    book.save(tmp_path / "a.xls")
    for path in tmp_path.iterdir():
        assert read_table(path).equals(TABLE), path


def test_json_lines_with_nested_late_and_damaged_entries(read):
    table = read(
        '{"ts": "2024-03-15T10:00", "pump": {"flow": 1.5}}\n{"ts": "2024-03-15T10:01", "pump": {"fl\n'
        '{"ts": "2024-03-15T10:02", "pump": {"flow": "Bad"}, "on": true}\n'
    )
    assert table.frame.fillna(-1).to_dict("list") == {"pump.flow": [1.5, -1], "on": [-1, 1]}
    assert "line 2" in table.told


@pytest.mark.parametrize("pattern", ["%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%d.%m.%Y %H:%M"])
def test_date_strings_in_memory_are_the_time(pattern):
    written = TABLE.set_axis(TIMES.strftime(pattern))
    for frame in (written, written.reset_index()):
        assert list(as_frame(frame).index) == list(TIMES) and list(as_frame(frame)) == list(TABLE)
    assert fault_codes(written["level"], as_frame(written).index)[0][:3].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "frame", [TABLE[:2].set_axis(["01/02/2024", "02/02/2024"]), FLAT[::-1], FLAT.assign(sent=TIMES)]
)
def test_times_in_memory_that_cannot_serve_are_not_lost_quietly(frame):
    with pytest.warns(NbtorchWarning, match="gaps cannot be seen"):
        untimed = as_frame(frame)
    assert untimed.equals(frame) and reading_warnings(untimed) and not frame.attrs


@pytest.fixture
def sqlite(tmp_path):
    pytest.importorskip("sqlalchemy")
    with closing(sqlite3.connect(tmp_path / "plant.db")) as connection:
        FLAT.to_sql("log", connection, index=False)
    return f"sqlite:///{tmp_path}/plant.db"


def test_sqlite_in_chunks(sqlite, tmp_path, monkeypatch):
    monkeypatch.setattr(database, "_ROWS_AT_A_TIME", 7)
    (tmp_path / "log.sql").write_text("select * from log where time like '%:00' order by flow;")
    with pytest.warns(NbtorchWarning, match="time order"):
        assert read_table(url=sqlite, query=str(tmp_path / "log.sql")).equals(TABLE)


def test_a_query_changes_nothing_and_mistakes_are_named(sqlite, tmp_path):
    for query, cause in [("drop table log", "readonly"), ("select * from lg", "no such table")]:
        with pytest.raises(DataError, match=cause):
            read_table(url=sqlite, query=query)
    assert read_table(url=sqlite, query="select * from log").equals(TABLE)
    with pytest.raises(DataError, match="no SQLite file"):
        read_table(url=sqlite + "x", query="select 1")
    with pytest.raises(ConfigError, match="needs both"):
        read_table(url=sqlite)
    assert [path.name for path in tmp_path.iterdir()] == ["plant.db"]


@pytest.mark.parametrize(
    "url",
    [
        f"postgresql://me:{PASSWORD}@127.0.0.1/plant",
        f"postgresql://me:a@b/{PASSWORD}@127.0.0.1/plant",
        f"postgresql://127.0.0.1/plant?user=me&password={PASSWORD}&sslmode=disable",
        f"mssql+pyodbc:///?odbc_connect=UID%3Dme%3BPWD%3D{PASSWORD}%3BDSN%3Dplant",
    ],
)
def test_a_password_is_hidden_wherever_it_stands(url):
    hidden = hide_password(f"data.url='{url}'")
    assert PASSWORD not in hidden and "plant" in hidden
    assert with_password(hidden.removeprefix("data.url=").strip("'")) == url


@pytest.fixture(scope="module")
def postgresql():
    """The port of a server on loopback, whose table `log` is long."""
    found = shutil.which("initdb") or next(Path("/usr/lib/postgresql").glob("*/bin/initdb"), None)
    if found is None or not importlib.util.find_spec("psycopg"):
        give_up = pytest.fail if os.environ.get("NBTORCH_REQUIRE_POSTGRESQL") else pytest.skip
        give_up("needs PostgreSQL and the extra sql")
    import psycopg

    user = "nobody" if os.geteuid() == 0 else None  # It refuses to run as root.
    with tempfile.TemporaryDirectory() as folder, socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
        probe.close()
        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments):
            command = [Path(found).resolve().with_name(program), "-D", "data", *arguments]
            subprocess.run(command, cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)

        run("initdb", "-U", "me", "-A", "scram-sha-256", "--pwfile=password", "--no-sync")
        run("pg_ctl", "-o", f"-h 127.0.0.1 -p {port} -k ''", "-l", "log", "start")
        try:
            with psycopg.connect(
                host="127.0.0.1", port=port, user="me", password=PASSWORD, dbname="postgres"
            ) as db:
                db.execute("create table log (time timestamptz, tag text, value numeric)")
                rows = TABLE.tz_localize("UTC").stack().items()
                db.cursor().executemany(
                    "insert into log values (%s, %s, %s)", [(*key, value) for key, value in rows]
                )
            yield port
        finally:
            run("pg_ctl", "-m", "immediate", "stop")


def test_postgresql_in_chunks(postgresql, monkeypatch):
    monkeypatch.setattr(database, "_ROWS_AT_A_TIME", 7)
    query = "select * from log where tag like '%l%' and time > '2024-01-01 00:00'"
    url = f"postgresql://me:{PASSWORD}@127.0.0.1:{postgresql}/postgres"
    frame = read_table(url=url, query=query)
    assert frame.equals(TABLE.tz_localize("UTC")) and PASSWORD not in str(frame.attrs)
    monkeypatch.setenv(database.PASSWORD_VARIABLE, PASSWORD)
    assert read_table(url=url.replace(f":{PASSWORD}", ""), query=query).equals(frame)


def test_the_commands_keep_no_password_of_a_real_server(postgresql, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    query = "select now() + n * interval '1 min' stamp, sin(n) a, random() b from generate_series(1, 300) n"
    Path("q.sql").write_text(query)
    given = [f"data.url=postgresql://me:{PASSWORD}@127.0.0.1:{postgresql}/postgres", "data.query=q.sql"]
    assert main(["train", *given, "model=pca", "out=model"]) == 0
    assert main(["detect", *given, "ckpt=model/model.ckpt", "out=new"]) == 0
    assert len(pd.read_csv("new/scores.csv")) == 300
    written = [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()]
    assert not any(PASSWORD.encode() in content for content in [*written, str(capsys.readouterr()).encode()])
    Path("q.sql").write_text("delete from log returning *")
    assert main(["inspect", *given]) == 1
    assert read_table(url=given[0].partition("=")[2], query="select * from log").shape == TABLE.shape


def test_a_failed_query_does_not_show_the_password(postgresql):
    wrong = PASSWORD[::-1]
    for password, query, cause in [(wrong, "select 1", "authentication"), (PASSWORD, "select x", "exist")]:
        with pytest.raises(DataError, match=cause) as caught:
            read_table(url=f"postgresql://me:{password}@127.0.0.1:{postgresql}/postgres", query=query)
        assert password not in "".join(traceback.format_exception(caught.value))
