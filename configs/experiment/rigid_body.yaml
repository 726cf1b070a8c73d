# @package _global_
# Learn a tumbling body from simulated motion. Nothing is downloaded.
defaults:
  - override /data: tumbling
  - override /model: free_body

epochs: 15
optimizer:
  lr: 0.01
