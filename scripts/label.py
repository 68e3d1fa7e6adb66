"""The same as `nbtorch label`."""

from nbtorch.cli.main import launch

if __name__ == "__main__":
    launch("label")
