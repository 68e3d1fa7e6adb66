_target_: nbtorch.data.series.VictoriaDemand
inputs: [Temperature, Holiday]
target: Demand
