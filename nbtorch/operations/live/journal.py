"""What a watcher keeps on disk, so that a kill at any moment neither loses a sample nor logs one twice.

Samples are appended to the log first, and the bookmark is saved after. A kill between the two leaves samples
in the log that the bookmark does not know of. When they are scored again they are recognised, and not added.
"""

import json
import os
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nbtorch import checkpoint
from nbtorch.files import jsonable, output_error
from nbtorch.parts import Part

LOG = "scores.jsonl"
BOOKMARK = "bookmark.ckpt"


def json_line(sample: Mapping[str, Any]) -> str:
    """A sample as one line of strict, ASCII JSON."""
    return json.dumps(jsonable(dict(sample)))


class Bookmark(Part):
    """How far a watcher has come."""

    clock_: dict[str, Any] | None = None  # The memory of its `LiveClock`.

    def __init__(self) -> None:
        self.stream_: Any = None
        self.lines_ = 0
        self.checksum_ = 0  # The checksum of those lines tells the same file from another of its name.
        self.samples_ = 0
        self.time_: int | None = None
        self.repeats_ = False  # Whether the source began anew, and has yet to pass that time.
        self.logged_bytes_ = 0


class Journal:
    """The log and the bookmark in a folder, which the caller has locked."""

    def __init__(self, folder: Path) -> None:
        self._log = folder / LOG
        self._path = folder / BOOKMARK
        self._unwritten: list[bytes] = []
        resumes = self._path.exists()
        self.bookmark = checkpoint.load_as(Bookmark, self._path) if resumes else Bookmark()
        for leftover in folder.glob(f".{BOOKMARK}.*.partial"):
            leftover.unlink()
        with self._log.open("a+b") as log:
            size = log.seek(0, os.SEEK_END)
            self.bookmark.logged_bytes_ = log.seek(
                min(self.bookmark.logged_bytes_, size) if resumes else size
            )
            self._ahead = deque(log)
            if self._ahead and not self._ahead[-1].endswith(b"\n"):
                log.truncate(size - len(self._ahead.pop()))
        checkpoint.save(self.bookmark, self._path)

    def add(self, sample: dict[str, Any]) -> None:
        """Take a sample for the log, unless the run that was killed had logged it."""
        if self._ahead and self._is_logged(sample, self._ahead[0]):
            self.bookmark.logged_bytes_ += len(self._ahead.popleft())
            return
        # A pipe does not send again what it has sent, so those samples stay as they were logged.
        self.bookmark.samples_ += len(self._ahead)
        sample["row"] += len(self._ahead)
        self._ahead.clear()
        self._unwritten.append(f"{json_line(sample)}\n".encode())

    def save(self) -> None:
        """Put the samples so far on disk, and then the bookmark."""
        if self._unwritten:
            try:
                with self._log.open("ab") as log:
                    log.write(b"".join(self._unwritten))
                    log.flush()
                    os.fsync(log.fileno())
                    self.bookmark.logged_bytes_ = log.tell()
            except OSError as error:
                raise output_error(self._log, error) from error
            self._unwritten.clear()
        checkpoint.save(self.bookmark, self._path)

    @staticmethod
    def _is_logged(sample: dict[str, Any], line: bytes) -> bool:
        try:
            logged = json.loads(line)
        except ValueError:
            return False
        key = "score" if sample["time"] is None else "time"
        return logged.get(key) == jsonable(sample[key])
