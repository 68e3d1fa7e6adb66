"""The same as `nbtorch fleet`."""

from nbtorch.cli.main import launch

if __name__ == "__main__":
    launch("fleet")
