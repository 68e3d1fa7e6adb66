defaults:
  - _self_
  - data: file

ckpt: ???  # the trained monitor or plant
patterns: null  # a store from `nbtorch label`, to name events that resemble earlier ones
contributions: alarms  # the rows of contributions.csv: alarms, or all
out: null  # the folder for the results; null makes a new one under runs/
overwrite: false  # whether results already in that folder may be replaced
