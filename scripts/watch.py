"""The same as `nbtorch watch`."""

from nbtorch.cli.main import launch

if __name__ == "__main__":
    launch("watch")
