# @package _global_
# The thesis's second case study, simulated. The model runs on its own past, so it cannot follow a lasting leak.
defaults:
  - override /data: water_chemistry
  - override /model: normal_behaviour

model:
  predictor:
    kind: noe
    input_lags: {load: [2, 3]}
    output_lags: 2
