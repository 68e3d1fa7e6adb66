"""What Windows does differently, with mocks in its place."""

import codecs
import errno
import io
import os
import runpy
import shlex
import subprocess
import sys
import threading
from pathlib import Path

import pandas as pd
import pytest
import yaml

from nbtorch import Monitor, Watcher, files
from nbtorch.cli.commands import detect
from nbtorch.cli.main import main
from nbtorch.cli.output import typed

DETECT = ["detect", "ckpt=model.ckpt", "out=found", "overwrite=true"]


@pytest.fixture(scope="module")
def tables(plant):
    normal, new = (plant(400, seed).rename(columns={"flow": "ΔP [°C]"}) for seed in (0, 1))
    new.iloc[300:, 1] += 9
    return Monitor("pca").fit(normal), normal, new


@pytest.fixture(autouse=True)
def home(tables, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tables[0].save("model.ckpt")
    tables[1].to_csv("normal.csv")
    tables[2].to_csv("new.csv")


@pytest.fixture
def in_excel(monkeypatch):
    """The names of the files that are open elsewhere, and so can be neither moved, replaced nor deleted."""
    held = set()

    def guarded(function):
        def call(*paths, **options):
            if any(Path(path).name in held and Path(path).parent.name == "found" for path in paths):
                raise PermissionError(errno.EACCES, "Access is denied", str(paths[0]))
            return function(*paths, **options)

        return call

    monkeypatch.setattr(files, "IS_WINDOWS", True)
    monkeypatch.setattr(files, "_WAITS", (0,))
    for name in ("rename", "replace", "unlink"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    return held


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.name != ".lock"}


def test_a_result_that_is_open_is_named_before_any_work(in_excel, capsys):
    assert main([*DETECT, "data.path=normal.csv"]) == 0
    before = contents("found")
    in_excel.add("events.csv")
    assert main([*DETECT, "data.path=absent.csv"]) == 1
    assert "events.csv: it is open in another program, such as Excel. Close it" in capsys.readouterr().err
    assert contents("found") == before


@pytest.mark.parametrize("name", ["events.csv", "scores.csv", "expected.csv"])
@pytest.mark.parametrize("is_foreseen", [True, False])
def test_a_result_that_is_opened_meanwhile_leaves_the_folder_as_it_was(
    in_excel, monkeypatch, capsys, name, is_foreseen
):
    assert main([*DETECT, "data.path=normal.csv", "expected=true"]) == 0
    before, read = contents("found"), detect.new_chunks
    monkeypatch.setattr(detect, "new_chunks", lambda *given: in_excel.add(name) or read(*given))
    if not is_foreseen:  # It is opened between the last check and its turn.
        monkeypatch.setattr(files, "check_replaceable", lambda paths: None)
    assert main([*DETECT, "data.path=new.csv"]) == 1
    assert "Close it" in (said := capsys.readouterr().err) and "found-2" in said
    assert contents("found") == before
    assert contents("found-2").keys() == before.keys() - {"expected.csv"}
    assert pd.read_csv("found-2/scores.csv")["alarm"].sum() > 90


def test_a_fleet_does_not_start_while_its_ranking_is_open(in_excel, tables):
    from nbtorch import Fleet, OutputError

    Path("found").mkdir()
    Path("found/fleet.csv").write_text("old")
    in_excel.add("fleet.csv")
    with pytest.raises(OutputError, match="Close it"):
        Fleet("found").train(Monitor("pca"), {"pump": tables[1]})
    assert not list(Path("found/assets").iterdir())


@pytest.mark.parametrize(
    ("is_windows", "asked", "is_marked"),
    [(True, None, True), (True, "0", False), (False, None, False), (False, "1", True)],
)
def test_excel_gets_a_mark_where_it_needs_one(monkeypatch, is_windows, asked, is_marked):
    monkeypatch.setattr(files, "IS_WINDOWS", is_windows)
    if asked:
        monkeypatch.setenv("NBTORCH_CSV_BOM", asked)
    assert main([*DETECT, "data.path=new.csv"]) == 0
    written = contents("found")
    assert (
        written["contributions.csv"].startswith(codecs.BOM_UTF8) == is_marked
        and written["scores.csv"].isascii()
    )
    assert list(pd.read_csv("found/contributions.csv"))[:3] == ["time", "load", "ΔP [°C]"]


@pytest.mark.parametrize("command", [DETECT, ["inspect"], ["watch", "ckpt=model.ckpt", "follow=false"]])
def test_output_that_is_redirected_in_a_code_page(monkeypatch, command):
    for stream in ("stdout", "stderr"):
        monkeypatch.setattr(sys, stream, io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    assert main([*command, "data.path=new.csv"]) == 0
    assert rb"\u0394P" in sys.stdout.buffer.getvalue()


@pytest.mark.parametrize(
    ("argument", "written"),
    [
        (r"out=C:\runs\pump", r"out=C:\runs\pump"),
        (r"data.sensors=\\plant\d$\R & D\s.csv", r'"data.sensors=\\plant\d$\R & D\s.csv"'),
        ("sensors=[a,'b c']", "\"sensors=[a,'b c']\""),
        ("out=my runs\\", '"out=my runs\\\\"'),
        ("sensors=[$(calc)]", "sensors=..."),
        ('sensors=[4" pipe]', "sensors=..."),
    ],
)
def test_printed_arguments_suit_the_shell(monkeypatch, argument, written):
    assert shlex.split(typed(argument)) == [argument]
    monkeypatch.setattr(files, "IS_WINDOWS", True)
    assert typed(argument) == written


def test_backslashes_and_the_quotes_that_cmd_leaves(capsys):
    paths = {"path": r"C:\new\table (2).csv", "sensors": r"\\plant\(old)\s.csv"}
    given = [f"data.{key}={path}" for key, path in paths.items()]
    assert (
        main(["train", *given, r"data.exclude=[\\plant\x.csv]", "'data.inputs=[a,b]'", "--cfg", "job"]) == 0
    )
    data = yaml.safe_load(capsys.readouterr().out)["data"]
    assert data == data | paths | {"exclude": [r"\\plant\x.csv"], "inputs": ["a", "b"]}


def test_watch_holds_no_file_open_and_waits_for_one_that_is_locked(tables, monkeypatch):
    monitor, _, new = tables
    handles, refusals, opening = [], [], Path.open

    def tracked(path, *given, **options):
        if refusals:
            raise refusals.pop()
        handles.append(opening(path, *given, **options))
        return handles[-1]

    monkeypatch.setattr(files, "IS_WINDOWS", True)
    monkeypatch.setattr(Path, "open", tracked)
    new[:30].to_csv("live.csv")
    watcher, times = Watcher(monitor, "live.csv", poll=0.01), []
    (timer := threading.Timer(60, watcher.stop)).start()
    with pytest.warns(UserWarning, match="no longer begins"):
        for sample in watcher:
            times.append(sample.time)
            assert handles and all(handle.closed for handle in handles)
            if sample.row == 29:
                new[30:35].to_csv("live.csv", mode="a", header=False)
                Path("live.csv").rename("live.1.csv")
                new[35:50].to_csv("live.csv")
                refusals += [PermissionError(errno.EACCES, "Permission denied")] * 2
            elif sample.row == 49:
                Path("live.csv").unlink()
                threading.Timer(0.1, new[50:60].to_csv, ["live.csv"]).start()
            elif sample.row == 59:
                watcher.stop()
    timer.cancel()
    assert times == list(new.index[:60])


@pytest.mark.parametrize(("platform", "python"), [("win32", "Scripts/python.exe"), ("linux", "bin/python")])
def test_the_demo_needs_no_make(monkeypatch, tmp_path, platform, python):
    from nbtorch.cli.configuration import jobs

    demo, steps = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "demo.py"))["main"], []
    monkeypatch.setitem(demo.__globals__, "ROOT", tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        patch.setattr(
            subprocess, "run", lambda step, **_: steps.append(step) or subprocess.CompletedProcess(step, 0)
        )
        demo([])
    assert [step[2] for step in steps] == ["venv", "pip", "nbtorch", "nbtorch"]
    assert {step[0] for step in steps[1:]} == {tmp_path / ".venv" / python}
    assert all(jobs(step[3], list(step[4:]), False, None, None) for step in steps[2:])
