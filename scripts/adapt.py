"""The same as `nbtorch adapt`."""

from nbtorch.cli.main import launch

if __name__ == "__main__":
    launch("adapt")
