# @package _global_
# Your own log. `data.path=FILE` alone chooses this experiment.
defaults:
  - override /data: files
  - override /model: recorded_body
  - override /solver: midpoint

# Short epochs: on a log of a minute or less, the best checkpoint comes early.
epochs: 20
figures_every: 20
data:
  history: null
  batch_size: 64
  batches_per_epoch: 25
  val_windows: 512
