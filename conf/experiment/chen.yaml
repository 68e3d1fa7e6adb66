# @package _global_
# The true lags, which `nbtorch identify data=chen` finds. No model can get below an RMSE of 0.2.
defaults:
  - override /data: chen
  - override /task: forecaster
  - override /model: narx

model:
  output_lags: 2
  input_lags: [1, 2]
horizon: 1
