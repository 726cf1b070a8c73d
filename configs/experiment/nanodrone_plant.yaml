# @package _global_
# The nano-drone's flights, for a model that a controller can use. `experiment=nanodrone` predicts them better.
defaults:
  - override /data: nanodrone
  - override /model: quadrotor_plant
  - override /solver: rk4

epochs: 4
figures_every: 0
data:
  batches_per_epoch: 150
optimizer:
  lr: 0.02
  betas: [0.9, 0.99]
trainer:
  gradient_clip_val: 1.0
