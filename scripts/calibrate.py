"""The same as `nbtorch calibrate`."""

from nbtorch.cli.main import launch

if __name__ == "__main__":
    launch("calibrate")
