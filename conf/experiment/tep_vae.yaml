# @package _global_
# The source's layer sizes, read by the covariance-weighted Q. On z-scores its latent code stays in use.
defaults:
  - override /data: tep
  - override /model: vae

data:
  normal: long
model:
  latent: 28
  hidden: [48]
  activation: tanh
  bypass: false
  kl_weight: 3.0
statistics: [t2, {kind: q, weighted: true}]
limit: held_out
rule: 10
