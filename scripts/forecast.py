"""The same as `nbtorch forecast`."""

from nbtorch.cli.main import launch

if __name__ == "__main__":
    launch("forecast")
