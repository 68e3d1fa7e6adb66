"""Each asset's data: a table in memory, or files that a worker reads for itself."""

import glob
import hashlib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from nbtorch.data.runs import Tables, arrow_table, as_frame
from nbtorch.errors import ConfigError, DataError
from nbtorch.reading.options import Options
from nbtorch.reading.sources.files import find_files
from nbtorch.reading.table import read_table

Assets: TypeAlias = Mapping[Any, Tables] | pd.DataFrame | str | os.PathLike[str] | Sequence[str] | None
"""Tables by name, a folder or glob, or one table with a column that names the asset. None: a query."""

_ENDINGS = re.compile(r"\.[a-z]+(\.(gz|bz2|xz|zip))?$", re.IGNORECASE)


@dataclass(frozen=True)
class Files:
    """An asset's files, with the options of `read_table`."""

    paths: list[Path]
    options: dict[str, Any]


Source: TypeAlias = pd.DataFrame | Files


def table_of(source: Source, like: Any = None) -> pd.DataFrame:
    """A source's rows. Files are read `like` a model's training data."""
    return (
        read_table(source.paths, **{"like": like} | source.options) if isinstance(source, Files) else source
    )


def digest_of(source: Source) -> str:
    """Tells other data from the same, wherever the files lie."""
    if isinstance(source, pd.DataFrame):
        rows = pd.util.hash_pandas_object(source).to_numpy().tobytes()
        return hashlib.sha256(repr(list(source.columns)).encode() + rows).hexdigest()
    options = Options.parse(source.options)  # So that an edited sheet or list of periods counts too.
    edited = [(name, getattr(options, name)) for name in ("sensors", "exclude") if getattr(options, name)]
    digest = hashlib.sha256(repr(sorted(source.options.items()) + edited).encode())
    for path in source.paths:
        try:
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        except OSError:
            continue  # Reading it will fail too, and say why for this asset alone.
    return digest.hexdigest()


def find_assets(data: Assets, asset: str | None, options: dict[str, Any]) -> dict[str, Source]:
    """The data of each asset, by its name.

    Args:
        data: In a folder, each file or subfolder is an asset, and gives it its name.
        asset: Or the column that names the asset in each row.
        options: The options of `read_table`.
    """
    Options.parse(options)
    found: Mapping[Any, Source]
    if isinstance(data, Mapping):
        found = {name: as_frame(table) for name, table in data.items()}
    elif isinstance(data, pd.DataFrame):
        found = _by_column(data, asset)
    elif (table := arrow_table(data)) is not None:
        found = _by_column(table.to_pandas(), asset)
    elif asset is None:
        if data is None:
            raise ConfigError("Name the column of the query that tells the assets apart in asset.")
        found = {name: Files(paths, options) for name, paths in _by_file(data).items()}
    elif options.get("run") is not None:
        raise ConfigError("asset and data.run cannot be used together. Gaps in time split an asset's runs.")
    else:
        found = _by_column(read_table(data, **options | {"run": asset}), "run")
    named = {str(name): source for name, source in found.items()}
    if not named or len(named) < len(found):
        raise DataError("A fleet needs at least one asset, and a different name for each.")
    return named


def _by_column(table: pd.DataFrame, column: str | None) -> dict[Any, Source]:
    if column is None or column not in [*table.columns, *table.index.names]:
        raise ConfigError(
            f"Name the column that tells the assets apart in asset; the table has no {column!r}."
        )
    if column not in table.columns:
        table = table.reset_index(column)
    if table[column].isna().any():
        raise DataError(f"Some rows name no asset in {column!r}. Fill them in, or drop them.")
    return {
        name: as_frame(rows.drop(columns=column))
        for name, rows in table.groupby(column, sort=False, observed=True)
    }


def _by_file(paths: str | os.PathLike[str] | Sequence[str]) -> dict[str, list[Path]]:
    root = Path(paths).expanduser().absolute() if isinstance(paths, str | os.PathLike) else None
    files = [file.absolute() for file in find_files(paths)]
    if root is not None and root.is_dir():
        files = find_files(f"{glob.escape(str(root))}/**/*")
    else:
        root = Path(os.path.commonpath([file.parent for file in files]))
    groups: dict[str, list[Path]] = {}
    for file in files:
        name, *below = file.relative_to(root).parts
        groups.setdefault(name if below else _ENDINGS.sub("", name), []).append(file)
    return groups
