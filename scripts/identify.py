"""The same as `nbtorch identify`."""

from nbtorch.cli.main import launch

if __name__ == "__main__":
    launch("identify")
