# @package _global_
# How a dropped object with a tetrahedron's symmetry comes to lie, beside the true density. Nothing is downloaded.
defaults:
  - density

data:
  kind: rotations
  simulate:
    _target_: liegrad.data.simulated.resting_poses.RestingPoses
    symmetry: T
    train: 16000
    val: 500
    test: 1500
  batch_size: 64
  batches_per_epoch: 1000
epochs: 4
optimizer:
  lr: 0.015
model:
  field:
    width: 64
    depth: 2
    waves: 24
    frequency: 6.0
    closing: 3.5
solver:
  step_size: 0.1
