"""The same as `nbtorch train`."""

from nbtorch.cli.main import launch

if __name__ == "__main__":
    launch("train")
