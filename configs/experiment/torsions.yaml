# @package _global_
# A sharp density of several angles, such as a molecule's torsions: data.path=FILE.
defaults:
  - density

data:
  kind: angles
  batches_per_epoch: 2500
model:
  field:
    closing: 6.0
epochs: 2
optimizer:
  lr: 0.015
  weight_decay: 0.1
solver:
  step_size: 0.015625
