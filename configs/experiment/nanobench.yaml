# @package _global_
# Real quadrotor flights: predict half a second from one state and the motor commands.
defaults:
  - override /data: nanobench
  - override /solver: midpoint

epochs: 20
model:
  field:
    quadratic: false
