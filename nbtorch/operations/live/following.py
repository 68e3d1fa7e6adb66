"""Bytes as they arrive, from a file that grows or from a pipe."""

import io
import os
import select
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from nbtorch import files
from nbtorch.errors import DataError

_CHUNK_BYTES = 2**15
_MARK_BYTES = 256
_LONGEST_LOCK = 60  # In seconds. A file that stays closed for longer may not be read at all.


class Unfinished(Exception):
    """The bytes end here for now, so the last line may be only the start of one."""


class GrowingFile:
    """The file that has a name now, wherever in its folder it goes later.

    It is open only for the moment of each read, since Windows does not let an open file be rotated.
    """

    def __init__(self, path: Path) -> None:
        self.path = self._place = path
        self._identity = path.stat()

    def is_replaced(self) -> bool:
        """Whether another file has taken its name."""
        with suppress(OSError):  # Moved away, and its successor is still to come.
            return not os.path.samestat(self._identity, self.path.stat())
        return False

    def read(self, start: int, size: int) -> bytes | None:
        """Some of its bytes; None if it is gone."""
        for place in self._places(may_have_moved=start > 0):
            with suppress(FileNotFoundError), place.open("rb", buffering=0) as file:
                if os.path.samestat(self._identity, os.fstat(file.fileno())):
                    self._place = place
                    file.seek(start)
                    return file.read(size)
        return None

    def _places(self, may_have_moved: bool) -> Iterator[Path]:
        """A deleted file's number may go to a stranger, which only bytes that were read before can expose."""
        yield self._place
        if may_have_moved:
            for other in self.path.parent.glob("*"):
                with suppress(OSError):
                    if os.path.samestat(self._identity, other.stat()):
                        yield other


@dataclass(frozen=True)
class Follower:
    """Waits for more bytes.

    Attributes:
        poll: Seconds between looks.
        stop: Ends the wait when it is set.
        caught_up: Is called whenever every byte delivered so far has been dealt with.
    """

    poll: float
    stop: threading.Event
    caught_up: Callable[[], None]

    def so_far(self, file: GrowingFile, follow: bool) -> Iterator[bytes]:
        """What a file holds now, from its start."""
        done = 0
        while chunk := self._read(file, done, _CHUNK_BYTES, follow):
            done += len(chunk)
            yield chunk
        raise Unfinished

    def file(self, file: GrowingFile, follow: bool) -> Iterator[bytes]:
        """A file from its start, until another takes its name or it is written anew."""
        done = 0
        mark = b""
        while not self.stop.is_set():
            is_replaced = file.is_replaced()  # Asked before the read, so that no last write is missed.
            chunk = self._read(file, done - len(mark), len(mark) + _CHUNK_BYTES, follow)
            if chunk is not None and not chunk.startswith(mark):
                if not follow or file.path.exists():
                    break
            elif chunk is not None and len(chunk) > len(mark):
                yield chunk[len(mark) :]
                self.caught_up()
                done = done + len(chunk) - len(mark)
                mark = chunk[-_MARK_BYTES:]
                continue
            if chunk is None and is_replaced:
                break  # Its last line may have been read only in part.
            if is_replaced or not follow:
                return
            self.stop.wait(self.poll)
        raise Unfinished

    def _read(self, file: GrowingFile, start: int, size: int, follow: bool) -> bytes | None:
        """Read part of a file. On Windows, a program may keep others out while it writes to it."""
        began = time.monotonic()
        while True:
            try:
                return file.read(start, size)
            except OSError as error:
                is_locked = follow and files.IS_WINDOWS and isinstance(error, PermissionError)
                if not is_locked or time.monotonic() - began > _LONGEST_LOCK:
                    raise DataError(f"Cannot read {file.path}: {error.strerror}.") from error
            if self.stop.wait(self.poll):
                raise Unfinished

    def pipe(self, pipe: IO[bytes]) -> Iterator[bytes]:
        """A pipe or any other binary stream, until it is closed."""
        read = getattr(pipe, "read1", pipe.read)
        while not self.stop.is_set():
            if _has_bytes(pipe, self.poll):
                if not (chunk := read(_CHUNK_BYTES)):
                    return
                yield chunk
                self.caught_up()
        raise Unfinished


def _has_bytes(pipe: IO[bytes], patience: float) -> bool:
    try:
        return bool(select.select([pipe], [], [], patience)[0])
    except (OSError, TypeError, io.UnsupportedOperation):  # In memory, or on Windows: the read must wait.
        return True
