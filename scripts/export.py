"""The same as `nbtorch export`."""

from nbtorch.cli.main import launch

if __name__ == "__main__":
    launch("export")
