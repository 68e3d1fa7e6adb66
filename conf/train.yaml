defaults:
  - _self_
  - data: file
  - model: default
  - optimizer: auto
  - trainer: cpu
  - task: monitor
  - experiment: null

seed: 0  # the same seed gives the same model
out: null  # the folder for the results; null makes a new one under runs/
overwrite: false  # whether results already in that folder may be replaced
