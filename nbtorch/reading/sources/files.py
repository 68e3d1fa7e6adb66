"""From a path, folder or glob to files, and from a file to its bytes."""

import bz2
import glob
import gzip
import lzma
import os
import re
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from nbtorch.errors import ConfigError, DataError, listed, nearest
from nbtorch.reading.capacity import check_unpacked

PathLike = str | os.PathLike[str]
Paths = PathLike | Iterable[PathLike]

_TABLE_FILE = re.compile(
    r"\.((csv|tsv|tab|txt|dat|prn|lvm|jsonl|ndjson)(\.(gz|bz2|xz))?|xls[xmb]?|ods|arrow|feather|parquet|pq|gz|zip)$",
    re.IGNORECASE,
)
_SIDE_FILE = re.compile(r"[._]|~\$|(readme|licen[cs]e|notice|copying|changelog)\b", re.IGNORECASE)
_SIGNATURES = {
    b"PAR1": "parquet",
    b"ARROW1": "arrow",
    b"PK\x03\x04": "zip",
    b"\x1f\x8b": "gzip",
    b"BZh91AY": "bzip2",
    b"\xfd7zXZ": "xz",
    b"\xd0\xcf\x11\xe0": "xls",
}
_ZIPPED = {"xl/workbook.xml": "excel", "xl/workbook.bin": "xlsb", "content.xml": "ods"}
_OPENERS: dict[str, Any] = {"text": open, "gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}


def find_files(paths: Paths) -> list[Path]:
    """The files that a path, folder, glob or list of them stands for, numbered ones in numeric order."""
    several = isinstance(paths, Iterable) and not isinstance(paths, str | bytes)
    given: list[Any] = list(paths) if several else [paths]  # type: ignore[arg-type]
    if not given or not all(isinstance(path, str | os.PathLike) and str(path) for path in given):
        raise ConfigError("path must be a file, a folder, a glob or a list of them.")
    if any(isinstance(path, str) and re.match(r"[a-z][\w+]+://", path) for path in given):
        raise ConfigError("path takes files, not a URL. A database goes in data.url, with data.query.")
    files = [file for path in given for file in _expand(Path(path).expanduser())]
    return list({file.resolve(): file for file in files}.values())


def _expand(path: Path) -> list[Path]:
    if os.path.isdir(path):  # noqa: PTH112 (unlike Path's test, it never raises)
        files = _tables_among(path.glob("*")) or _tables_among(path.rglob("*"))
        if not files:
            raise DataError(f"The folder {path} holds no CSV, text, Excel or Parquet file.")
        return files
    if os.path.isfile(path):  # noqa: PTH113
        return [path]
    if os.path.exists(path):  # noqa: PTH110
        raise DataError(f"{path} is a pipe or a device. Save it to a file, or follow it with nbtorch watch.")
    matches = [Path(match) for match in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    files = _tables_among(matches) or sorted(filter(Path.is_file, matches), key=_natural_order)
    files = files or [file for folder in sorted(matches) for file in _tables_among(folder.glob("*"))]
    if not files:
        neighbours = [file.name for file in path.parent.glob("*")]
        raise DataError(f"There is no file at {path}. {nearest(path.name, neighbours) if neighbours else ''}")
    return files


def _tables_among(paths: Iterable[Path]) -> list[Path]:
    tables = (path for path in paths if _TABLE_FILE.search(path.name) and not _SIDE_FILE.match(path.name))
    return sorted(filter(Path.is_file, tables), key=_natural_order)


def _natural_order(path: Path) -> list[Any]:
    pieces = re.split(r"([0-9]+)", str(path))
    return [int(piece) if position % 2 else piece for position, piece in enumerate(pieces)]


def kind_of(path: Path) -> str:
    """Tell the format from the content, since names lie, and check what the file unpacks to."""
    with path.open("rb") as stream:
        start = stream.read(8)
    kind = next((kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), "text")
    packed = path.stat().st_size
    if kind == "zip":
        with zipfile.ZipFile(path) as archive:
            check_unpacked(sum(member.file_size for member in archive.infolist()), packed, path.name)
            return next((_ZIPPED[name] for name in archive.namelist() if name in _ZIPPED), kind)
    if kind in ("gzip", "bzip2", "xz"):
        # These formats keep no trustworthy size, and unpacking is far quicker than reading.
        with open_bytes(path, kind) as stream:
            unpacked = 0
            while block := stream.read(2**22):
                unpacked += len(block)
                check_unpacked(unpacked, packed, path.name)
    return kind


@contextmanager
def open_bytes(path: Path, kind: str) -> Iterator[IO[bytes]]:
    """Open a text file, unpacking it on the way if need be."""
    if kind != "zip":
        with _OPENERS[kind](path, "rb") as stream:
            yield stream
        return
    with zipfile.ZipFile(path) as archive:
        members = [
            member
            for member in archive.infolist()
            if not member.is_dir() and not _SIDE_FILE.match(Path(member.filename).name)
        ]
        if len(members) != 1 or members[0].flag_bits & 1:
            raise DataError(
                f"{path.name} must hold one table and have no password, but it holds "
                f"{listed(member.filename for member in members)}. Unpack it, or save it as .xlsx or CSV."
            )
        with archive.open(members[0]) as stream:
            yield stream
