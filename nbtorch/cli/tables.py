"""From the `data` group to tables: a user's files, or a named data set."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd
from omegaconf import DictConfig

from nbtorch.cli.configuration import plain
from nbtorch.cli.output import names_file, row_counter, typed
from nbtorch.data.columns import as_names
from nbtorch.datasets.base import Dataset
from nbtorch.errors import ConfigError, counted
from nbtorch.files import remove, write_csv
from nbtorch.reading.lists import read_list
from nbtorch.reading.table import Table, iter_tables, load_table

if TYPE_CHECKING:
    from nbtorch.checkpoint import Stored

ABNORMAL_PERIODS = "abnormal_periods.csv"
_ROLES = ("inputs", "target")

Wanted: TypeAlias = "list[str] | Stored | None"
"""Columns that must be delivered; or a trained model, to read the data as its own were read."""


def dataset_from(data: DictConfig) -> Dataset | None:
    """The named data set that `data=...` chose, or None for files."""
    if "_target_" not in data:
        return None
    from nbtorch.cli.objects import instantiate

    return instantiate({key: value for key, value in plain(data).items() if key not in _ROLES})


def has_data(data: DictConfig) -> bool:
    """Whether the user has given files or chosen a data set, for a command that can do without."""
    return "_target_" in data or data.get("path") is not None or data.get("url") is not None


def reader_arguments(data: DictConfig, wanted: Wanted = None) -> dict[str, Any]:
    """The keyword arguments of the reader. Inputs and targets are always delivered."""
    arguments = {key: value for key, value in plain(data).items() if key not in _ROLES and value is not None}
    if not has_data(data):
        raise ConfigError("Name the data: data.path=FILE, a folder or a glob.")
    named = [name for role in _ROLES for name in as_names(plain(data).get(role))]
    if isinstance(wanted, list | None):
        return {"path": None, **arguments, "wanted": [*(wanted or []), *named]}
    return {"path": None, **arguments, "wanted": named, "like": wanted}


def whole_table(data: DictConfig, wanted: Wanted = None, modes: bool = False) -> Table:
    """The user's files, with their labels."""
    return load_table(progress=row_counter("read"), modes=modes, **reader_arguments(data, wanted))


def table_chunks(data: DictConfig, wanted: Wanted = None, modes: bool = False) -> Iterator[Table]:
    """The same in bounded chunks, for files of any size."""
    return iter_tables(progress=row_counter("read"), modes=modes, **reader_arguments(data, wanted))


def training_table(data: DictConfig) -> pd.DataFrame:
    """The rows to fit on."""
    if dataset := dataset_from(data):
        return dataset.training()
    return whole_table(data).frame


def healthy_table(data: DictConfig, detector: Any) -> pd.DataFrame:
    """The rows to fit a monitor or a plant on."""
    if dataset := dataset_from(data):
        return dataset.training()
    return whole_table(data, detector.named_columns(), modes=True).frame


def write_abnormal_periods(folder: Path, summary: dict[str, Any], data: DictConfig) -> None:
    """Write the stretches of the training data that stood out, in a file that `data.exclude` takes.

    If this run has excluded the periods of that very file, they stay in it.
    """
    relations = summary["relations"].values() if "relations" in summary else [summary]
    periods = [period for own in relations for period in own["abnormal_periods"]]
    path = folder / ABNORMAL_PERIODS
    excluded = plain(data.get("exclude"))
    is_excluded = names_file(excluded, path)
    if not periods:
        if not is_excluded:
            remove(path)
        return
    earlier = [row for _, row in read_list(path, "data.exclude", ("start",))[0]] if is_excluded else []
    write_csv(path, pd.DataFrame(earlier + periods), index=False)
    if is_excluded:
        advice = "train again"
    else:
        advice = f"add {path} to data.exclude" if excluded else f"add {typed(f'data.exclude={path}')}"
    named = counted(len(periods), "abnormal period")
    if len(periods) == sum(own.get("periods_left_out", 0) for own in relations):
        print(f"This model left out the {named}. To make sure of that with any model, {advice}")
    else:
        print(f"To train without the {named}, {advice}")


def new_table(data: DictConfig, wanted: Wanted) -> pd.DataFrame:
    """The rows that a trained model is to work on."""
    if dataset := dataset_from(data):
        return dataset.new_data()
    return whole_table(data, wanted).frame


def new_chunks(data: DictConfig, wanted: Wanted) -> Iterator[pd.DataFrame]:
    """The rows of `new_table` in chunks."""
    if dataset := dataset_from(data):
        yield dataset.new_data()
    else:
        yield from (table.frame for table in table_chunks(data, wanted))
