# @package _global_
# The same flights from the recent past too. `experiment=nanobench data.history=K` chooses this experiment.
defaults:
  - override /data: nanobench
  - override /model: crazyflie
  - override /solver: euler

# Seven flights are soon learned by heart, so the run is short.
epochs: 20
figures_every: 20
data:
  history: 40
  batch_size: 64
  batches_per_epoch: 50
optimizer:
  lr: 0.005
  betas: [0.9, 0.99]
  weight_decay: 1.0
trainer:
  gradient_clip_val: 1.0
