# @package _global_
# The default forecaster, with no lags given: a NARX trained on the error up to 24 hours ahead.
defaults:
  - override /data: vic_elec
  - override /task: forecaster
