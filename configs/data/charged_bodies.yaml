# Rigid bodies that attract and twist each other, simulated on the spot by SciPy's DOP853.
defaults:
  - base
  - _self_

simulate:
  _target_: liegrad.data.simulated.charged_bodies.charged_bodies
  _partial_: true
  count: 64
  train_count: 1024
  bodies: 4
  test_bodies: 8
  samples: 31
  interval: 0.1
  strength: 1.0
  attraction: 0.15
  softening: 1.0
  seed: 0
horizon: 20
train_horizon: 1
batch_size: 64
batches_per_epoch: 500
val_windows: 128
