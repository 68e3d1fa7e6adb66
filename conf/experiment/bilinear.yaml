# @package _global_
# The true lags. No model can get below an RMSE of 1.
defaults:
  - override /data: bilinear
  - override /task: forecaster
  - override /model: narmax

model:
  output_lags: 2
  error_lags: 1
horizon: 1
