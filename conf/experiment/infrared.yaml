# @package _global_
# Growing fires among spikes and cooling objects, in 768 cells.
defaults:
  - override /data: infrared
  - override /model: wiener
