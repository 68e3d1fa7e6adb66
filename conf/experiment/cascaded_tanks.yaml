# @package _global_
# The record is short, so many small simulators are averaged, and weight decay takes the place of early stopping.
defaults:
  - override /data: cascaded_tanks
  - override /task: forecaster
  - override /model: noe
  - override /optimizer: lm

model:
  approximator:
    units: 4
  output_lags: 3
  input_lags: [1, 2, 3, 5, 8, 12, 17, 23, 30, 39, 49]  # The long ones stand in for the upper tank's unseen level.
  bounds: [null, 10]  # The lower tank overflows there.
  validation_share: 0
folds: 12
optimizer:
  weight_decay: 1.0e-4
trainer:
  max_epochs: 60
