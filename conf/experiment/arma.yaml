# @package _global_
# The true lags, which `nbtorch identify data=arma` finds. No model can get below an RMSE of 1.
defaults:
  - override /data: arma
  - override /task: forecaster
  - override /model: armax

model:
  output_lags: [3, 4]
  error_lags: 2
horizon: 1
