# @package _global_
# Blocks from mutual information, a VAE for each, and Bayesian fusion of their T2 and weighted Q.
defaults:
  - override /data: tep
  - override /model: distributed_vae

data:
  normal: long
statistics: [bic_t2, bic_q]
limit: held_out
rule: 10
