"""The commands, with what `--help` says of each. Nothing here may import torch."""

from typing import NamedTuple


class Command(NamedTuple):
    """A command runs `nbtorch.cli.commands.<name>.run` on the config `conf/<name>.yaml`."""

    summary: str
    examples: tuple[str, ...]


COMMANDS = {
    "inspect": Command("Show how a file is understood.", ("data.path=normal.csv",)),
    "train": Command(
        "Learn from healthy data, and save a checkpoint.",
        (
            "data.path=normal.csv out=runs/pump",
            "data.path=normal.csv data.inputs=[load,ambient] model=vae trainer=gpu",
            "data.path=normal.csv data.target=vacuum data.inputs=[load,water] model=normal_behaviour",
            "data.path=normal.csv task=plant plant=plant.yaml",
            "data.path=history.csv task=forecaster data.target=demand",
            "data.path=history.csv task=soft_sensor data.target=purity",
            "experiment=tep_pca",
            "--multirun data.path=normal.csv model=pca,vae seed=0,1",
        ),
    ),
    "detect": Command(
        "Score new data: alarms, the sensors behind them, and a report.",
        ("ckpt=runs/pump/model.ckpt data.path=new.csv out=runs/february",),
    ),
    "evaluate": Command(
        "Measure detection and false alarms on labelled data.",
        ("ckpt=runs/pump/model.ckpt data.path=labelled.csv data.label=fault",),
    ),
    "calibrate": Command(
        "Change the false alarm rate without retraining.",
        (
            "ckpt=runs/pump/model.ckpt false_alarm_rate=0.001 out=runs/pump-quiet",
            "ckpt=runs/pump/model.ckpt time_between_false_alarms=30D data.path=more_normal.csv",
        ),
    ),
    "accept": Command(
        "Take a period as healthy after all, without retraining.",
        (
            "ckpt=runs/pump/model.ckpt data.path=march.csv data.start=2025-03-04 data.end=2025-03-09",
            "ckpt=runs/pump/model.ckpt data.path=recalibrated.csv sensors=[flow] out=runs/pump-2",
        ),
    ),
    "identify": Command(
        "Find a series' lags and model structure, and test its residuals.",
        ("data.path=series.csv data.target=level data.inputs=[pump]",),
    ),
    "forecast": Command(
        "Forecast, backtest or simulate with a trained forecaster, or estimate with a soft sensor.",
        (
            "ckpt=runs/demand/model.ckpt data.path=history.csv future=weather.csv horizon=48",
            "ckpt=runs/demand/model.ckpt data.path=later.csv mode=backtest",
            "ckpt=runs/purity/model.ckpt data.path=today.csv",
        ),
    ),
    "watch": Command(
        "Follow live data, and write a JSON line for each sample.",
        ("ckpt=runs/pump/model.ckpt data.path=growing.csv",),
    ),
    "adapt": Command(
        "Learn new healthy operation into a new checkpoint.",
        ("ckpt=runs/pump/model.ckpt data.path=march.csv",),
    ),
    "label": Command(
        "Name a past event, so that later ones like it are recognised.",
        (
            "patterns=pump.patterns ckpt=runs/pump/model.ckpt data.path=february.csv event=0 label=leak",
            "patterns=pump.patterns",
        ),
    ),
    "fleet": Command(
        "Train and score one monitor for each asset.",
        (
            "data.path=turbines out=runs/fleet",
            "data.path=normal.parquet asset=turbine new=march.parquet engine=ray",
        ),
    ),
    "export": Command("Write a monitor as one ONNX graph.", ("ckpt=runs/pump/model.ckpt out=runs/onnx",)),
}

SCORING_COMMANDS = ("accept", "calibrate", "detect", "evaluate", "forecast", "inspect", "label", "watch")
"""Those that never train, and so start without Lightning."""
