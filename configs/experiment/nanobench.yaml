# @package _global_
# Real quadrotor flights: predict half a second from one state and the motor commands.
defaults:
  - override /data: nanobench
  - override /solver: midpoint

# Seven flights are soon learned by heart, so the run is short.
epochs: 10
data:
  batches_per_epoch: 50
optimizer:
  lr: 0.0015
model:
  field:
    quadratic: false
