"""From a path, a database or an open file to stretches of raw cells."""

# Until release 1.1 this package was the module that is now `files`.
from nbtorch.reading.sources.files import find_files, kind_of

__all__ = ["find_files", "kind_of"]
