"""The parts of `nbtorch train`: its folder, its report, and the tasks that forecast."""
