"""`nbtorch fleet`: one monitor for each asset."""

import pandas as pd
from omegaconf import DictConfig, OmegaConf

from nbtorch.cli.configuration import as_yaml, default_folder, jobs, plain
from nbtorch.cli.objects import instantiate, training_from, unfitted
from nbtorch.cli.output import say
from nbtorch.cli.tables import reader_arguments
from nbtorch.errors import ConfigError, NbtorchError, listed, warn
from nbtorch.files import write_text
from nbtorch.monitoring.monitor import Monitor
from nbtorch.operations.fleet.fleet import RESULTS, Fleet

_ASSETS_SHOWN = 5


def run(config: DictConfig) -> None:
    """Train and score every asset, or score them with the monitors of an earlier run."""
    if config.task != "monitor" or "_target_" in config.data:
        raise ConfigError("A fleet is made of monitors, trained on files. Leave out task=... and data=....")
    if config.ckpt is not None:
        _check_nothing_to_train(config)
    options = reader_arguments(config.data)
    path = options.pop("path")
    fleet = Fleet(
        config.out or default_folder("fleet"),
        engine=instantiate(config.engine),
        reports=config.reports,
        overwrite=config.overwrite,
        progress=say,
    )
    if config.ckpt is None:
        monitor = unfitted(Monitor, config, training_from(config))
        ranking = fleet.train(
            monitor, path, plain(config.new), split=config.split, asset=config.asset, **options
        )
    else:
        ranking = fleet.detect(config.ckpt, path, asset=config.asset, **options)
    write_text(fleet.out / "fleet.yaml", as_yaml(config))

    _show(ranking)
    if len(ranking) == 1 and config.asset is None:
        warn("These data are one asset. If a column tells several apart, name it in asset.")
    print(f"Results are in {fleet.out.resolve()}: {', '.join(RESULTS)}, assets/")
    if len(errors := ranking["error"].dropna()):
        raise NbtorchError(
            f"{len(errors)} of {len(ranking)} assets failed: {listed(errors.index)}. "
            f"The first: {errors.iloc[0]} Run again with out={fleet.out} to try only those."
        )


def _show(ranking: pd.DataFrame) -> None:
    """Print the assets that need attention most."""
    least_healthy = ranking.dropna(subset="health").head(_ASSETS_SHOWN)
    if len(least_healthy):
        print("Least healthy:")
    for name, asset in least_healthy.fillna({"description": ""}).iterrows():
        event = asset.description and f" Most severe finding: {asset.description}"
        print(f"  {name}: health {asset.health:.1f}, now {asset.state}.{event}")
    for column, title in (("advisory", "Standing advisories:"), ("unlike_sisters", "Unlike their sisters:")):
        if len(named := ranking[column].dropna().head(_ASSETS_SHOWN)):
            print(title, *(f"  {name}: {said}" for name, said in named.items()), sep="\n")
    warned = ranking["warnings"].dropna().loc[lambda said: said.map(len) > 0]
    if len(warned):
        warn(f"fleet.csv has warnings for {listed(warned.index, 3)}. The first: {warned.iloc[0][0]}")


def _check_nothing_to_train(config: DictConfig) -> None:
    ((_, usual),) = jobs("fleet", [], False, None, None)
    options = [*Monitor.defaults(), "new", "split", "optimizer", "trainer", "seed"]
    options += ["data.inputs", "data.target"]
    if given := [
        key for key in options if plain(OmegaConf.select(config, key)) != plain(OmegaConf.select(usual, key))
    ]:
        raise ConfigError(
            f"With ckpt nothing is trained, so {listed(given)} can have no effect. Give the data to score in "
            "data.path alone."
        )
