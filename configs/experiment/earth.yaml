# @package _global_
# A density of places or directions: data.path=FILE.
defaults:
  - density

task:
  likelihood_steps: 250
data:
  kind: directions
  batches_per_epoch: 2000
  jitter: 0.4
model:
  field:
    width: 96
    depth: 2
    waves: 96
    frequency: 64.0
    closing: 5.5
epochs: 3
optimizer:
  lr: 0.015
schedule:
  final: 0.05
