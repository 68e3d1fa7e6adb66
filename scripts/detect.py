"""The same as `nbtorch detect`."""

from nbtorch.cli.main import launch

if __name__ == "__main__":
    launch("detect")
