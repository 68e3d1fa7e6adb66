_target_: nbtorch.FromInputs
