"""The latent monitors on Tennessee Eastman: mean over 18 faults, median over three seeds, in per cent.

python -m benchmarks.latent [experiments] [defaults] [braatz]
"""

import numpy as np
import pandas as pd

from benchmarks.tables import print_tables
from nbtorch import Monitor, evaluate
from nbtorch.cli.configuration import jobs
from nbtorch.cli.objects import training_from, unfitted
from nbtorch.cli.tables import training_table
from nbtorch.datasets.tennessee_eastman import ONSET, TennesseeEastman, read_run

SEEDS = range(3)
NEURAL = ("tep_autoencoder", "tep_vae", "tep_distributed_vae")
LOCAL_FAULTS = (4, 11, 14)


def trained(overrides: list[str], seed: int) -> Monitor:
    """The monitor that `nbtorch train` makes of these overrides."""
    ((_, config),) = jobs("train", [*overrides, f"seed={seed}"], False, None, None)
    return unfitted(Monitor, config, training_from(config)).fit(training_table(config.data))


def loudest_block(monitor: Monitor, fault: int) -> list[str]:
    """The sensors of the block that is in alarm for longest during a fault."""
    scores = monitor.detect(read_run(f"d{fault:02}_te")).scores.iloc[ONSET:]
    blocks = monitor.summary_["blocks"]
    return blocks[max(blocks, key=lambda block: scores[f"{block}_q_alarm"].sum())]


def measured(overrides: list[str], seeds: range) -> pd.DataFrame:
    """A row for each statistic of one configuration."""
    data = TennesseeEastman()
    monitors = [trained(overrides, seed) for seed in seeds]
    means = [evaluate(monitor, data.tests(), averages=data.averages()).loc["mean_18"] for monitor in monitors]
    summary = monitors[0].summary_
    notes = []
    if "active_units" in summary:
        notes.append(f"{summary['active_units']} of {summary['latent_units']} units active")
    if "blocks" in summary:
        found = [
            {"XMEAS_9", "XMV_10"} <= set(loudest_block(m, fault)) for m in monitors for fault in LOCAL_FAULTS
        ]
        notes.append(
            f"{len(summary['blocks'])} blocks; faults 4, 11, 14 located {sum(found)} of {len(found)}"
        )
    rows = {}
    for statistic in summary["statistics"]:
        detected, false = (
            100 * np.array([mean.loc[statistic, rate] for mean in means]) for rate in means[0].columns[:2]
        )
        rows[f"{' '.join(overrides)}: {statistic}"] = {
            "Detected": f"{np.median(detected):.2f}",
            "Range": f"{detected.min():.2f} to {detected.max():.2f}",
            "False alarms": f"{np.median(false):.2f}",
            "Notes": "; ".join(notes),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def experiments() -> pd.DataFrame:
    """The four experiments."""
    neural = [measured([f"experiment={name}"], SEEDS) for name in NEURAL]
    return pd.concat([measured(["experiment=tep_pca"], range(1)), *neural])


def defaults() -> pd.DataFrame:
    """Each model as it comes, and linear baselines, on tep-long with held-out limits (one seed)."""
    choices = [
        ["model=pca"],
        ["model=pca", "statistics=[{kind:q,weighted:true}]"],
        ["model=pca", "model.components=all"],
        ["model=pca", "model.components=all", "model.lags=2"],
        ["model=autoencoder"],
        ["model=vae"],
        ["model=distributed_vae"],
    ]
    table = pd.concat(measured(["data=tep", "data.normal=long", *choice], range(1)) for choice in choices)
    return table.drop(columns="Range").rename(
        index=lambda name: name.removeprefix("data=tep data.normal=long ")
    )


def braatz() -> pd.DataFrame:
    """The neural experiments as they run without tep-long."""
    return pd.concat(measured([f"experiment={name}", "data.normal=braatz"], SEEDS) for name in NEURAL)


if __name__ == "__main__":
    print_tables(experiments, defaults, braatz)
