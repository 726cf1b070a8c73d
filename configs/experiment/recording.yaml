# @package _global_
# Your own log. `data.path=FILE` alone chooses this experiment.
defaults:
  - override /data: files
  - override /model: carried_body
  - override /solver: midpoint
