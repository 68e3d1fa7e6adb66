# @package _global_
defaults:
  - override /model: narx

task: forecaster
horizon: null  # how many steps ahead it is meant to look; null is a day if that is 12 to 144 steps, else 12
coverage: 0.9  # the share of observations that the intervals should hold
calendar: auto  # any of [day,week,year] as further inputs; auto takes those that show in the data, null none
timezone: null  # where the calendar applies, such as Europe/Paris, if the times are in UTC
folds: 4  # a model is fitted without each of this many blocks, and they are averaged; 1 fits one
unknown_rate: null  # such as 0.02: marks forecasts whose conditions are rarer than this in training
