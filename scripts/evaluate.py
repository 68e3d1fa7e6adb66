"""The same as `nbtorch evaluate`."""

from nbtorch.cli.main import launch

if __name__ == "__main__":
    launch("evaluate")
