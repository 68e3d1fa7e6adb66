# @package _global_
# As vic_elec, with the one-step errors of half an hour and of a day ago fed back.
defaults:
  - override /data: vic_elec
  - override /task: forecaster
  - override /model: narmax

model:
  error_lags: [1, 48]
  horizon: 48
