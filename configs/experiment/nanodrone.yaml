# @package _global_
# The nano-drone identification benchmark: half a second of flight from one state and the rotor speeds.
defaults:
  - override /data: nanodrone
  - override /model: quadrotor
  - override /solver: euler

epochs: 6
figures_every: 0
data:
  batches_per_epoch: 500
  input_jitter: 2.0
loss:
  weights: { position: 1.0, velocity: 1.5, rotation: 1.0, angular_velocity: 2.0 }
optimizer:
  lr: 0.01
  betas: [0.9, 0.99]
  weight_decay: 2.0 # without it, the networks learn the training flights' shapes by heart
trainer:
  gradient_clip_val: 1.0
scorers:
  benchmark:
    _target_: liegrad.training.tasks.dynamics.nanodrone.benchmark_scores
    _partial_: true
