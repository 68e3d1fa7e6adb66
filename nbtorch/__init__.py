"""Learn how a process behaves when healthy; say when it stops, since when, and which sensors show it.

The public names are listed in `__init__.pyi`. Each is imported on first use, so that `import nbtorch` and
`nbtorch --help` do not wait for torch.
"""

import sys

import lazy_loader

from nbtorch.compat.released_paths import ReleasedPaths

__version__ = "1.2.0"

sys.meta_path.insert(0, ReleasedPaths())

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
