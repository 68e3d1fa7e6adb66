"""Kills, full disks and rival runs, with real processes."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import nbtorch
from nbtorch.cli.main import main

NBTORCH = [sys.executable, "-m", "nbtorch"]


@pytest.fixture(autouse=True)
def home(plant, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plant(1500).to_csv("normal.csv")
    assert main(["train", "data.path=normal.csv", "model=pca", "out=run"]) == 0


def results(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("[!.]*.*")}


def start_and_wait_for(pattern, arguments):
    process = subprocess.Popen([*NBTORCH, *arguments], stdout=subprocess.DEVNULL)
    deadline = time.monotonic() + 180
    while not list(Path().glob(pattern)):
        if process.poll() is not None or time.monotonic() > deadline:
            process.kill()
            pytest.fail(f"the command never wrote {pattern}")
        time.sleep(0.005)
    return process


def test_a_killed_training_loses_nothing_blocks_no_one_and_resumes(capsys):
    before, earlier_curves = results("run"), curves("run")
    arguments = ["train", "data.path=normal.csv", "model=vae", "trainer.max_epochs=80", "trainer.patience=80"]
    process = start_and_wait_for("run/unfinished/*.ckpt", [*arguments, "out=run", "overwrite=true"])
    try:
        process.send_signal(signal.SIGSTOP)
        assert main([*arguments, "out=run", "overwrite=true"]) == 1
        assert "Another run is writing" in capsys.readouterr().err
    finally:
        process.kill()
        process.wait()
    assert results("run") == before
    assert curves("run").items() > earlier_curves.items()

    assert main([*arguments, "out=run", "overwrite=true"]) == 0
    assert not curves("run").keys() & earlier_curves.keys()
    assert "interrupted run" in capsys.readouterr().err
    assert main([*arguments, "out=unbroken"]) == 0
    assert nbtorch.load("run/model.ckpt").limits_ == nbtorch.load("unbroken/model.ckpt").limits_


def test_a_detection_killed_while_writing_leaves_the_earlier_results_whole(plant):
    arguments = ["detect", "ckpt=run/model.ckpt", "out=found", "overwrite=true"]
    assert main([*arguments, "data.path=normal.csv"]) == 0
    before = results("found")
    plant(30_000, seed=1).to_csv("long.csv")
    process = start_and_wait_for("found/.scores.csv.*.partial", [*arguments, "data.path=long.csv"])
    process.kill()
    process.wait()
    assert results("found") == before
    assert main([*arguments, "data.path=long.csv"]) == 0
    assert not list(Path("found").glob(".*.partial"))


def test_a_disk_that_fills_up_gives_one_message_and_keeps_the_checkpoint():
    resource = pytest.importorskip("resource")
    before = results("run")
    done = subprocess.run(
        [*NBTORCH, "calibrate", "ckpt=run/model.ckpt", "false_alarm_rate=0.1", "out=run", "overwrite=true"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)),
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    assert "disk is full" in done.stderr
    assert "Traceback" not in done.stderr
    assert results("run") == before


def test_a_full_disk_is_noticed_before_training(monkeypatch, capsys):
    usage = shutil.disk_usage(".")._replace(free=100)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    capsys.readouterr()
    assert main(["train", "data.path=normal.csv", "out=other"]) == 1
    assert capsys.readouterr().err.startswith("Error: Cannot write other: the disk is full")


def curves(folder):
    return {path: path.read_bytes() for path in Path(folder, "tensorboard").rglob("*") if path.is_file()}


def test_a_failed_training_keeps_the_curves_and_one_that_succeeds_replaces_them():
    before = curves("run")
    assert before
    assert main(["train", "data.path=nromal.csv", "out=run", "overwrite=true"]) == 1
    assert curves("run") == before
    assert not Path("run/unfinished").exists()
    assert main(["train", "data.path=normal.csv", "model=pca", "out=run", "overwrite=true"]) == 0
    assert len(curves("run")) == len(before)
    assert not curves("run").keys() & before.keys()


def test_a_training_killed_just_after_saving_has_its_config_and_can_be_repeated(capsys):
    arguments = ["train", "data.path=normal.csv", "model=pca", "out=cut"]
    process = start_and_wait_for("cut/model.ckpt", arguments)
    process.kill()
    process.wait()
    assert sorted(results("cut")) == ["config.yaml", "model.ckpt"]

    assert main([*arguments, "false_alarm_rate=0.02"]) == 1
    assert "already holds model.ckpt" in capsys.readouterr().err
    assert main(arguments) == 0
    assert results("cut").keys() == results("run").keys()
    assert main(arguments) == 1
