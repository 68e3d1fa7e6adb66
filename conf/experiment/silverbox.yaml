# @package _global_
# A small simulator, trained by Levenberg-Marquardt on the error of one unbroken free run.
defaults:
  - override /data: silverbox
  - override /task: forecaster
  - override /model: noe

model:
  approximator:
    units: 8
  output_lags: 5
  input_lags: 5
folds: 1
trainer:
  max_epochs: 60
