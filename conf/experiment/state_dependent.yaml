# @package _global_
# The wavelet autoregression, one step ahead. The noise alone gives an RMSE of 0.2.
defaults:
  - override /data: state_dependent
  - override /task: forecaster
  - override /model: wavelet

horizon: 1
