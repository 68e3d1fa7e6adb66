_target_: nbtorch.data.series.GasFurnace
inputs: [gas_rate]
target: co2
