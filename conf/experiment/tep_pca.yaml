# @package _global_
# The published protocol: 90 % of the variance of d00_te, limits from the training scores, ten rows to an alarm.
defaults:
  - override /data: tep
  - override /model: pca

data:
  normal: d00_te
statistics: [t2, q]
limit: training_percentile
rule: 10
