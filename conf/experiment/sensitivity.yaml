# @package _global_
# The inputs that `nbtorch identify data=sensitivity max_lag=0` picks. The noise deviation is 0.05.
defaults:
  - override /data: sensitivity
  - override /task: forecaster
  - override /model: nfir

model:
  input_lags: {x2: 0, x5: 0, x7: 0}
horizon: 1
