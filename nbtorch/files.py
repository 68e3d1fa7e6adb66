"""Writing files so that a crash or an open spreadsheet loses nothing, and a user's text stays text."""

import codecs
import errno
import hashlib
import json
import math
import os
import re
import shutil
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import count
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv
from filelock import FileLock, Timeout

from nbtorch.errors import OutputError

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_WINDOWS_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)
_WAITS = (0.05, 0.2, 0.5)  # In seconds. A virus scanner opens each new file for a moment.

IS_WINDOWS = sys.platform == "win32"

# Within `together`: the folder, and for each of its files the new one, or None if it is to go.
_staged: ContextVar[tuple[Path, dict[Path, Path | None]] | None] = ContextVar("staged", default=None)


def _is_in_use(path: str | os.PathLike[str], error: OSError) -> bool:
    """Windows refuses to replace a file that a program has open, with the error of a lack of rights."""
    is_refused = error.errno == errno.EBUSY or (IS_WINDOWS and isinstance(error, PermissionError))
    return is_refused and Path(path).is_file() and os.access(path, os.W_OK)


def output_error(path: str | os.PathLike[str], error: OSError) -> OutputError:
    """A failed write, in the user's terms."""
    if _is_in_use(path, error):
        return OutputError(
            f"Cannot write {path}: it is open in another program, such as Excel. Close it, and run again."
        )
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return OutputError(
            f"Cannot write {path}: the disk is full. Free some space, or choose another place."
        )
    return OutputError(
        f"Cannot write {path}: {error.strerror or error}. Choose a place that you may write to."
    )


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A binary file that replaces `path` only once it is complete and on disk."""
    path = Path(path).expanduser()
    partial = _partial(path)
    staged = _staged_beside(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if staged is None:
            _patiently(partial.replace, path)
        else:
            _discard([staged.get(path)])
            staged[path] = partial
    except OSError as error:
        raise output_error(path, error) from error
    finally:
        if staged is None or staged.get(path) != partial:
            _discard([partial])


def remove(path: Path) -> None:
    """Delete a file if it is there; within `together`, as the others are replaced."""
    if (staged := _staged_beside(path)) is None:
        path.unlink(missing_ok=True)
    else:
        staged.setdefault(path, None)


@contextmanager
def together(folder: Path, rescues: bool = True) -> Iterator[dict[Path, Path | None]]:
    """What the block writes to `folder`, or removes from it, takes effect at its end: all of it or none.

    Args:
        rescues: Whether the new files go to a folder beside this one, if an old one is in use.

    Yields:
        The files that are to change.
    """
    staged: dict[Path, Path | None] = {}
    token = _staged.set((folder, staged))
    try:
        yield staged
        _commit(folder, staged, rescues)
    finally:
        _staged.reset(token)
        _discard(staged.values())


def check_replaceable(paths: Iterable[Path]) -> None:
    """Raise an `OutputError` if one of these files is open in a program that keeps it from being replaced."""
    for path in filter(Path.is_file, paths):
        try:
            _patiently(path.rename, path)  # It changes nothing, yet needs what replacing it needs.
        except OSError as error:
            raise output_error(path, error) from error


def _commit(folder: Path, staged: dict[Path, Path | None], rescues: bool) -> None:
    olds = {path: _partial(path) for path in staged if path.is_file()}
    try:
        check_replaceable(olds)
        _swap(staged, olds)
    except OutputError as error:
        if not (rescues and any(staged.values())) or (spare := _set_aside(folder, staged)) is None:
            raise
        raise OutputError(
            f"{error} The folder is as it was, and this run's results are in {spare}."
        ) from error
    finally:
        _discard(olds.values())


def _swap(staged: dict[Path, Path | None], olds: dict[Path, Path]) -> None:
    """Each old file has a second name until all are replaced, so that it can be put back."""
    done: list[Path] = []
    try:
        for path, new in staged.items():
            if path in olds:
                _second_name(path, olds[path])
            if new is None:
                path.unlink(missing_ok=True)
            else:
                _patiently(new.replace, path)
            done.append(path)
    except BaseException as error:
        for changed in done:
            with suppress(OSError):
                if new := staged[changed]:
                    changed.rename(new)
                if changed in olds:
                    olds[changed].replace(changed)
        if isinstance(error, OSError):
            raise output_error(path, error) from error
        raise


def _second_name(path: Path, name: Path) -> None:
    try:
        name.hardlink_to(path)
    except OSError:  # FAT, and some network drives, have no links.
        shutil.copy2(path, name)


def _set_aside(folder: Path, staged: dict[Path, Path | None]) -> Path | None:
    """Hours of training are not lost to a file that was opened meanwhile."""
    names = (folder.resolve().with_name(f"{folder.resolve().name}-{number}") for number in count(2))
    try:
        (spare := next(name for name in names if not name.exists())).mkdir()
        for path, new in staged.items():
            if new is not None:
                new.rename(spare / path.name)
    except (OSError, ValueError):
        return None
    return spare


def _staged_beside(path: Path) -> dict[Path, Path | None] | None:
    folder, staged = _staged.get() or (None, None)
    return staged if folder == path.parent else None


def _partial(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.partial")


def _patiently(move: Callable[[Path], object], target: Path) -> None:
    for wait in _WAITS if IS_WINDOWS else ():
        with suppress(PermissionError):
            move(target)
            return
        time.sleep(wait)
    move(target)


def _discard(paths: Iterable[Path | None]) -> None:
    for path in filter(None, paths):
        with suppress(OSError):
            path.unlink()


@contextmanager
def locked(path: Path, if_busy: str, patience: float = 0) -> Iterator[None]:
    """Hold a lock that the system frees if the process dies.

    If another process still holds it after `patience` seconds, raise an `OutputError` that says `if_busy`.
    """
    lock = FileLock(path, timeout=patience)
    try:
        lock.acquire()
    except Timeout:
        raise OutputError(if_busy) from None
    except OSError as error:
        raise output_error(path.parent, error) from error
    try:
        yield
    finally:
        lock.release()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_write(path) as file:
        file.write(text.encode("utf-8", errors="replace"))


def write_json(path: str | os.PathLike[str], value: Any) -> None:
    """Write strict JSON atomically."""
    write_text(path, json.dumps(jsonable(value), indent=2, ensure_ascii=False) + "\n")


def jsonable(value: Any) -> Any:
    """`value` as JSON can hold it: missing and infinite numbers become null, and times ISO text."""
    if isinstance(value, dict):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if value is pd.NaT or value is pd.NA or (isinstance(value, float) and not math.isfinite(value)):
        return None
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return jsonable(value.tolist()) if hasattr(value, "tolist") else str(value)


def write_csv(path: str | os.PathLike[str], frame: pd.DataFrame, index: bool = True) -> None:
    """Write a table atomically. No cell opens as a formula in a spreadsheet."""
    with atomic_write(path) as file:
        append_csv(file, frame, index)


def append_csv(file: IO[bytes], frame: pd.DataFrame, index: bool = True) -> None:
    """Add rows to an open CSV file, after a header if the file is still empty."""
    columns = list(frame.items())
    if index:
        levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
        columns = [(_index_name(level), level.to_series()) for level in levels] + columns
    table = pa.Table.from_arrays(
        [_csv_column(values) for _, values in columns], [_as_text(name) for name, _ in columns]
    )
    sink = pa.BufferOutputStream()
    pyarrow.csv.write_csv(table, sink, pyarrow.csv.WriteOptions(include_header=file.tell() == 0))
    content = sink.getvalue().to_pybytes()
    if not file.tell() and not content.isascii() and _is_for_excel():
        file.write(codecs.BOM_UTF8)
    file.write(content)


def _is_for_excel() -> bool:
    """Excel takes UTF-8 for a code page without a byte-order mark, but `csv.reader` keeps the mark."""
    return os.environ.get("NBTORCH_CSV_BOM", str(IS_WINDOWS)).lower() in ("1", "true", "yes")


def safe_name(name: object) -> str:
    """A portable file name for a user's text. Different texts never share one, even ignoring case."""
    text = str(name)
    safe = re.sub(r"[^\w.-]+", "_", text).strip("._-")[:50]
    if safe and safe == text.lower() and not _WINDOWS_DEVICES.fullmatch(safe):
        return safe
    return f"{safe.replace('.', '_') or 'name'}-{hashlib.sha256(text.encode()).hexdigest()[:6]}"


def _index_name(level: pd.Index) -> object:
    return level.name or ("time" if isinstance(level, pd.DatetimeIndex) else "row")


def _csv_column(values: pd.Series) -> pa.Array:
    if pd.api.types.is_datetime64_any_dtype(values):
        times = pa.array(values)
        with suppress(pa.ArrowInvalid):  # Fractions of a second are written only where there are some.
            times = times.cast(pa.timestamp("s", times.type.tz))
        return times
    if pd.api.types.is_numeric_dtype(values):
        return pa.array(values)
    if values.dtype == object:
        values = values.map(_one_cell)
    codes, texts = pd.factorize(values)
    return pa.array([_as_text(text) for text in texts], pa.string()).take(pa.array(codes, mask=codes < 0))


def _one_cell(value: object) -> object:
    if not isinstance(value, list | tuple):
        return value
    # In brackets, so that a leading minus is not taken for a formula.
    is_numbers = value and all(isinstance(item, float) for item in value)
    return json.dumps(jsonable(value)) if is_numbers else "; ".join(map(str, value))


def _as_text(value: object) -> str:
    text = str(value)
    is_formula = isinstance(value, str) and (text.startswith(_FORMULA_STARTS) or text.lstrip()[:1] == "=")
    return f"'{text}" if is_formula else text
