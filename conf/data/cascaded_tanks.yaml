_target_: nbtorch.data.series.CascadedTanks
inputs: [u]
target: "y"
