# @package _global_
# Friction and contact from tosses of a cube, such as those of Pfrommer, Halm and Posa (ContactNets, CoRL 2020).
defaults:
  - override /data: files
  - override /model: cube
  - override /solver: midpoint

task:
  _target_: liegrad.training.tasks.cube.cross_validate
  folds: 5
  impact_time: 0.335 # seconds from the start over which the loss counts the rotation
  impact_weight: 3.0 # of a degree there, against a per cent of the width
  published: # rows to print beside the result: Acosta, Yang and Posa (arXiv 2110.00541), through a secondary source
    Drake on the ContactNets tosses: [13.5, 16.5]
    Bullet on the ContactNets tosses: [14.9, 16.5]
    MuJoCo on the ContactNets tosses: [25.1, 21.7]

dtype: float64
epochs: 3
data:
  batch_size: 110
solver:
  step_size: 0.0017 # four steps a sample at 148 Hz
optimizer:
  lr: 0.05
  betas: [0.9, 0.99]
  weight_decay: 0.0
trainer:
  gradient_clip_val: 1.0
