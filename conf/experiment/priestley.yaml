# @package _global_
# The true lags. No linear model can get below an RMSE of 1.22, and no model below 1.
defaults:
  - override /data: priestley
  - override /task: forecaster
  - override /model: narmax

model:
  output_lags: []
  error_lags: 2
horizon: 1
