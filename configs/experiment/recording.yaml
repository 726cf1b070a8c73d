# @package _global_
# Your own log. `data.path=FILE` alone chooses this experiment.
defaults:
  - override /data: files
  - override /model: carried_body
  - override /solver: midpoint

# Short epochs: on a log of a minute or less, the best checkpoint comes early.
epochs: 60
figures_every: 20
data:
  batch_size: 64
  batches_per_epoch: 25
  val_windows: 512
