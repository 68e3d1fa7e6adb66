"""Train, detect and calibrate as a user types them."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import nbtorch
from nbtorch.cli.commands import COMMANDS
from nbtorch.cli.configuration import CONF, jobs
from nbtorch.cli.main import main

TRAIN = ["train", "data.path=normal (é), 1.csv"]


@pytest.fixture(scope="module")
def home(plant, tmp_path_factory):
    folder = tmp_path_factory.mktemp("home")
    plant(2000).to_csv(folder / "normal (é), 1.csv")
    new = plant(600, seed=1)
    new.iloc[300:400, 2] += 2
    new.to_csv(folder / "new.csv")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main([*TRAIN, "out=007"]) == 0
        yield folder


def test_another_process_detects_the_fault_and_names_its_sensor(home):
    script = Path(__file__).parents[2] / "scripts" / "detect.py"
    arguments = ["ckpt=007/model.ckpt", "data.path=new.csv", "out=found"]
    done = subprocess.run([sys.executable, script, *arguments], capture_output=True, text=True, check=True)
    assert str(home / "found") in done.stdout.splitlines()[-1]
    event = pd.read_csv("found/events.csv").sort_values("rows").iloc[-1]
    assert event["sensors"].startswith("pressure")
    assert event["start"].startswith("2025-01-01 05:0")
    expected = nbtorch.load("007/model.ckpt").detect(nbtorch.read_table("new.csv")).scores
    np.testing.assert_allclose(pd.read_csv("found/scores.csv")["score"], expected["score"])
    assert len(pd.read_csv("found/contributions.csv")) == expected["alarm"].sum()


def test_tensorboard_shows_curves_hyperparameters_and_control_charts(home):
    assert main([*TRAIN, "model=vae", "trainer.max_epochs=3", "optimizer.lr=0.01", "out=vae"]) == 0
    (curves,) = Path("vae/tensorboard").glob("*VAE")
    tags = " ".join(EventAccumulator(str(curves)).Reload().Tags()["scalars"])
    assert all(word in tags for word in ("loss/train", "loss/validation", "kl", "active"))
    overview = EventAccumulator("vae/tensorboard").Reload()
    assert "control_charts" in overview.Tags()["images"]
    assert b"optimizer/lr" in overview.PluginTagToContent("hparams")["_hparams_/session_start_info"]


def test_calibrate_writes_a_new_checkpoint_and_keeps_the_old(home):
    assert (
        main(
            ["calibrate", "ckpt=007/model.ckpt", "false_alarm_rate=0.1", "rule.k=2", "rule.n=3", "out=loose"]
        )
        == 0
    )
    old, new = (nbtorch.load(f"{folder}/model.ckpt") for folder in ("007", "loose"))
    # The members' limits scale the score, so its own limit says nothing alone.
    assert all(new.limits_[name] < old.limits_[name] for name in ("tracking", "pooled", "joint"))
    rows = nbtorch.read_table("new.csv")
    assert new.detect(rows).scores["exceeds"].sum() > old.detect(rows).scores["exceeds"].sum()
    assert new.summary_["rule"] == {"k": 2, "n": 3}


def test_multirun_gives_each_run_a_folder_and_a_config_that_repeats_it(home):
    assert main([*TRAIN[:1], "-m", "data.path=new.csv", "model=pca", "model.lags=0,2", "out=sweep"]) == 0
    assert [nbtorch.load(f"sweep/{n}/model.ckpt").model_.lags for n in (0, 1)] == [0, 2]
    assert main(["train", "--config", "sweep/1/config.yaml", "out=again"]) == 0
    first, second = (json.loads(Path(folder, "metrics.json").read_text()) for folder in ("sweep/1", "again"))
    assert first == second


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["trian"], "Did you mean 'train'"),
        (["train"], "data.path"),
        (["train", "normal.csv"], "data.path=normal.csv"),
        (["train", "data.pth=new.csv"], "Did you mean 'data.path'"),
        (["train", "max_epochs=3"], "Did you mean 'trainer.max_epochs'"),
        (["train", "model=vea"], "Did you mean 'vae'"),
        (["train", "model=pca,vae"], "--multirun"),
        ([*TRAIN, "data.inputs=[laod]"], "Did you mean 'load'"),
        ([*TRAIN, "false_alarm_rate=5"], "between 0 and 1"),
        ([*TRAIN, "model=vae", "optimizer.rl=1"], "no option 'rl'"),
        ([*TRAIN, "out=007"], "overwrite=true"),
        ([*TRAIN, "out=new.csv/inside"], "Cannot write"),
        (["detect", "data.path=new.csv"], "needs ckpt="),
        (["detect", "ckpt=new.csv", "data.path=new.csv"], "not an nbtorch checkpoint"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_nothing(home, capsys, arguments, message):
    before = {path for path in home.rglob("*") if path.is_file()}
    assert main(arguments) != 0
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert {path for path in home.rglob("*") if path.is_file()} == before


def test_help_shows_examples_without_importing_torch():
    program = (
        "import sys; from nbtorch.cli.main import main, COMMANDS\n"
        "assert not any(main(a) for a in [['--help'], *([c, '--help'] for c in COMMANDS)])\n"
        "assert 'torch' not in sys.modules"
    )
    shown = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert all(f"  nbtorch {name} " in shown for name in COMMANDS)


@pytest.mark.parametrize("name", COMMANDS)
def test_the_examples_in_the_help_use_real_options(name):
    for example in COMMANDS[name].examples:
        words = example.split()
        assert jobs(name, [word for word in words if "=" in word], "--multirun" in words, None, None)


@pytest.mark.parametrize("experiment", sorted(path.stem for path in (CONF / "experiment").glob("*.yaml")))
def test_every_experiment_composes_and_builds_its_model(experiment):
    from nbtorch.cli.objects import instantiate, training_from

    ((_, config),) = jobs("train", [f"experiment={experiment}"], False, None, None)
    assert instantiate(config.model) is not None
    assert training_from(config).seed == config.seed
