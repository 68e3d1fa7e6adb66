# @package _global_
# The wavelet autoregression by genetic algorithm, one month ahead from the series' own past.
defaults:
  - override /data: fish_recruitment
  - override /task: forecaster
  - override /model: wavelet

data:
  inputs: null
model:
  method: genetic
horizon: 1
calendar: null
