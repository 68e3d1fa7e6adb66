# @package _global_
# The default forecaster, with no lags given.
defaults:
  - override /data: gas_furnace
  - override /task: forecaster
