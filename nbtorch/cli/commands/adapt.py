"""`nbtorch adapt`. Its store travels with the checkpoint: each run reads one folder and writes the next."""

from pathlib import Path

import pandas as pd
import yaml
from omegaconf import DictConfig, OmegaConf

from nbtorch import checkpoint
from nbtorch.cli.configuration import plain
from nbtorch.cli.output import output_folder, say
from nbtorch.cli.tables import has_data, new_table, training_table
from nbtorch.errors import ConfigError, DataError, NbtorchError
from nbtorch.files import write_csv, write_json, write_text
from nbtorch.monitoring.monitor import Monitor
from nbtorch.operations.adaptation.adaptation import Adaptation, Periods
from nbtorch.training.training import Training

STORE = "adaptation.ckpt"

_PERIODS_SHOWN = 10
_OF_THE_NEW_DATA = ("start", "end", "exclude", "url", "query")


def run(config: DictConfig) -> None:
    """Log new data, apply the operator's verdicts, and refit into a new checkpoint."""
    monitor = checkpoint.load_as(Monitor, config.ckpt)
    home = Path(config.ckpt).expanduser().parent
    in_place = config.out is not None and Path(config.out).expanduser().resolve() == home.resolve()
    if in_place and config.refit:
        raise ConfigError(
            "adapt keeps the old checkpoint. Choose another out, or only log, with refit=false."
        )
    results = [STORE, "pending.csv"]
    if not in_place:
        results += ["model.ckpt", "changes.txt", "drift.csv", "metrics.json"]
    with output_folder(config, "adapt", results) as folder:
        adaptation = _adaptation(config, monitor, home)
        if has_data(config.data):
            adaptation.log(new_table(config.data, monitor), config.trusted)
        _decide(adaptation, plain(config.approve), plain(config.reject))
        change = None
        if config.refit and adaptation.unlearned:
            say(f"Refitting on {len(adaptation.kept_):,} rows.")
            monitor, change = adaptation.refit(_training(config, monitor, folder))

        # The store comes first: beside a checkpoint that had none, the next run would begin a new one.
        adaptation.save(folder / STORE)
        write_csv(folder / "pending.csv", pending := adaptation.pending)
        if not in_place:
            monitor.save(folder / "model.ckpt")
        if change is None:
            print(f"The monitor is unchanged. {adaptation.unlearned:,} healthy rows await a refit.")
        else:
            write_text(folder / "changes.txt", f"{change}\n")
            write_csv(folder / "drift.csv", change.drift)
            write_json(folder / "metrics.json", monitor.summary_)
            print(change)
        _show(pending, config.ckpt if in_place else folder / "model.ckpt")


def _adaptation(config: DictConfig, monitor: Monitor, home: Path) -> Adaptation:
    settings = {name: config[name] for name in Adaptation.defaults() if config[name] is not None}
    if config.store is None and not (home / STORE).exists():
        if not has_data(config.data):
            raise ConfigError(
                f"Nothing has been logged for {config.ckpt}. Give new data in data.path or, to decide on "
                "pending periods, the checkpoint that the run which listed them wrote."
            )
        return Adaptation(**settings).start(monitor, _original_rows(config, monitor, home))
    if config.normal is not None:
        raise ConfigError("The store holds the original rows already. Leave out normal.")
    stored = checkpoint.load_as(Adaptation, config.store or home / STORE)
    return stored.clone(**settings).adopt(stored).use(monitor)


def _original_rows(config: DictConfig, monitor: Monitor, home: Path) -> pd.DataFrame:
    if config.normal is not None:
        options = {} if "_target_" in config.data else plain(config.data)
        options = {key: value for key, value in options.items() if key not in _OF_THE_NEW_DATA}
        return new_table(OmegaConf.create(options | {"path": plain(config.normal)}), monitor)
    fix = (
        "A refit needs the data that the monitor was trained on. Name them in normal=FILE or, if it has been "
        f"adapted before, its {STORE} in store=FILE."
    )
    try:
        data = OmegaConf.load(home / "config.yaml").data
        frame = training_table(data) if "_target_" in data else new_table(data, monitor)
    except FileNotFoundError:
        raise ConfigError(fix) from None
    except (NbtorchError, OSError, AttributeError, yaml.YAMLError) as error:
        raise DataError(f"{fix} Those named in {home / 'config.yaml'} cannot be read: {error}") from error
    if len(frame) != (trained := monitor.summary_["training_rows"]):
        raise DataError(
            f"{fix} Those named in {home / 'config.yaml'} had {trained:,} rows, now {len(frame):,}."
        )
    return frame


def _decide(adaptation: Adaptation, approved: Periods | None, rejected: Periods | None) -> None:
    """Numbers come before `all`, which so means all the others."""
    if approved == rejected == "all":
        raise ConfigError("approve and reject cannot both be all.")
    verdicts = [(adaptation.approve, approved), (adaptation.reject, rejected)]
    for decide, periods in reversed(verdicts) if approved == "all" else verdicts:
        if periods is not None:
            decide(periods)


def _training(config: DictConfig, monitor: Monitor, folder: Path) -> Training:
    given = {name: value for name, value in plain(config.trainer).items() if value is not None}
    return (monitor.training or Training()).clone(**given, log_dir=folder / "tensorboard", progress=True)


def _show(pending: pd.DataFrame, latest: object) -> None:
    if len(pending):
        which = ", the longest" if len(pending) > _PERIODS_SHOWN else ""
        print(f"\nUnknown periods to decide on{which}:")
        for period in pending.nlargest(_PERIODS_SHOWN, "rows").sort_index().itertuples():
            print(
                f"  {period.Index}: {period.start} to {period.end}, {period.rows:,} rows. "
                f"{period.description}"
            )
        print(f"Decide with: nbtorch adapt ckpt={latest} approve=[...] reject=[...]")
