# @package _global_
# The thesis's first case study, on the simulated condenser: a static relation, with a calibrated band.
defaults:
  - override /data: condenser
  - override /model: normal_behaviour
