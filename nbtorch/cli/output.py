"""A command's output folder: checked before the work starts, and never shared or overwritten unasked."""

import errno
import os
import re
import shlex
import shutil
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from nbtorch import files
from nbtorch.cli.configuration import default_folder, plain
from nbtorch.errors import NbtorchError, OutputError
from nbtorch.files import check_replaceable, locked, output_error, remove, together
from nbtorch.reading.sources.files import find_files

_FILES_NAMED = 3
_LEAST_FREE_BYTES = 2**20
_SECONDS_BETWEEN_COUNTS = 5


def say(message: str) -> None:
    """Show progress, on standard error so that it never mixes with results."""
    print(message, file=sys.stderr, flush=True)


def typed(argument: str) -> str:
    """An argument as the user must type it, where possible in a way that sh, cmd and PowerShell all take."""
    if re.fullmatch(r"[\w./:=+\\-]+" if files.IS_WINDOWS else r"[\w./:=+-]+", argument):
        return argument
    if not files.IS_WINDOWS:
        return shlex.quote(argument) if re.search(r'["$`!\\]', argument) else f'"{argument}"'
    # No quotes keep both cmd and PowerShell from acting on these, so the user has to fill the value in.
    if re.search(r'["`\u201c-\u201e\r\n]|\$(?!\\|$)', argument):
        return f"{argument.partition('=')[0]}=..." if re.match(r"[\w.+]+=", argument) else "..."
    return '"' + re.sub(r"(\\+)$", r"\1\1", argument) + '"'


def data_name(data: DictConfig) -> str | None:
    """What a report calls the data: the files without their folders, or a named data set."""
    if "_target_" in data:
        return str(data["_target_"]).rpartition(".")[2]
    paths = plain(data.get("path")) or []
    names = [Path(str(path)).name for path in (paths if isinstance(paths, list) else [paths])]
    if len(names) > _FILES_NAMED:
        names = [*names[:_FILES_NAMED], "…"]
    return ", ".join(names) or None


def row_counter(done: str) -> Callable[[int], None]:
    """A function that says every few seconds how many rows are `done`, such as "read"."""
    shown_at = time.monotonic()

    def count(rows: int) -> None:
        nonlocal shown_at
        if time.monotonic() - shown_at >= _SECONDS_BETWEEN_COUNTS:
            say(f"  {rows:,} rows {done}")
            shown_at = time.monotonic()

    return count


@contextmanager
def noted_warnings() -> Iterator[list[str]]:
    """The text of each warning, which is shown as usual too, for a report to repeat."""
    noted: list[str] = []
    show = warnings.showwarning

    def note(message: Warning | str, *where: Any, **options: Any) -> None:
        noted.append(str(message))
        show(message, *where, **options)

    warnings.showwarning = note
    try:
        yield noted
    finally:
        warnings.showwarning = show


@contextmanager
def output_folder(
    config: DictConfig,
    command: str,
    results: Sequence[str],
    may_replace: Callable[[Path], bool] = lambda folder: False,
) -> Iterator[Path]:
    """Hold `config.out` for this run alone, and end by saying where the results are.

    Args:
        config: Has `out` and `overwrite`.
        command: Names the folder if `out` does not.
        results: The files that the run may write. None of them may exist, unless `overwrite` is set.
        may_replace: Says whether the results in the folder may be replaced even without `overwrite`.
    """
    folder = Path(str(config.out or default_folder(command))).expanduser()
    busy = f"Another run is writing to {folder}. Wait for it, or choose another out."
    is_new = not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder / ".lock", busy):
            _check_ready(folder, results, config.overwrite or may_replace(folder))
            if command != "inspect":  # Its draft is the sheet that it was given, completed.
                _check_sheet_is_spared(folder, results, config)
            earlier = {name: _identity(folder / name) for name in results}
            # With nothing older to mix them up with, results are kept as they come.
            with ExitStack() as ending:
                changed = ending.enter_context(together(folder)) if any(earlier.values()) else {}
                yield folder
                old = [
                    folder / name
                    for name in results
                    if earlier[name] and earlier[name] == _identity(folder / name)
                ]
                stale = [path for path in old if path not in changed and not _was_read(path, config)]
                for path in stale:
                    remove(path)
            for path in stale:
                say(f"Removed {path}, which an older run left.")
    except OSError as error:
        raise output_error(error.filename or folder, error) from error
    finally:
        with suppress(OSError):
            if is_new and {path.name for path in folder.iterdir()} <= {".lock"}:
                shutil.rmtree(folder)
    written = [name for name in results if _identity(folder / name) not in (None, earlier[name])]
    print(f"Results are in {folder.resolve()}: {', '.join(written)}")


def _was_read(path: Path, config: DictConfig) -> bool:
    """What an older run left must not pass for this one's result. What this run has read is no such thing."""
    keys = ("data.path", "future", "normal", "ckpt", "store", "patterns", "data.exclude", "data.sensors")
    return any(names_file(plain(OmegaConf.select(config, key)), path) for key in keys)


def names_file(value: Any, path: Path) -> bool:
    """Whether the value of an option, such as a list of files or a folder, takes in this file."""
    for item in value if isinstance(value, list) else [value]:
        with suppress(NbtorchError, OSError):
            if isinstance(item, str) and any(map(path.samefile, find_files(item))):
                return True
    return False


def _check_sheet_is_spared(folder: Path, results: Sequence[str], config: DictConfig) -> None:
    sheet = plain(OmegaConf.select(config, "data.sensors"))
    if lost := [name for name in results if names_file(sheet, folder / name)]:
        raise OutputError(
            f"A result would replace your sensor sheet, {folder / lost[0]}. Move the sheet elsewhere."
        )


def _identity(path: Path) -> tuple[int, int] | None:
    """Changes when a file is replaced."""
    return (path.stat().st_ino, path.stat().st_mtime_ns) if path.is_file() else None


def _check_ready(folder: Path, results: Sequence[str], overwrite: bool) -> None:
    existing = [name for name in results if (folder / name).exists()]
    if existing and not overwrite:
        raise OutputError(
            f"{folder} already holds {', '.join(existing)}. Choose another out, or add overwrite=true."
        )
    check_replaceable(folder / name for name in existing)
    for leftover in folder.glob(".*.partial"):  # Left by a run that was killed.
        leftover.unlink()
    if shutil.disk_usage(folder).free < _LEAST_FREE_BYTES:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
