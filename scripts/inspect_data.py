"""The same as `nbtorch inspect`."""

from nbtorch.cli.main import launch

if __name__ == "__main__":
    launch("inspect")
