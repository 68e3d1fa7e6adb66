# @package _global_
# The default forecaster, with no lags given.
defaults:
  - override /data: fish_recruitment
  - override /task: forecaster
