"""`python -m nbtorch` is the `nbtorch` command."""

from nbtorch.cli.main import launch

if __name__ == "__main__":
    launch()
