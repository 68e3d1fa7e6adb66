# @package _global_
# The source's network, 52-52-42-32-42-52-52, read by the covariance-weighted Q.
defaults:
  - override /data: tep
  - override /model: autoencoder

data:
  normal: long
model:
  latent: 32
  hidden: [52, 42]
  activation: sigmoid
  bypass: false
statistics: [t2, {kind: q, weighted: true}]
limit: held_out
rule: 10
