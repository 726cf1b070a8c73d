# @package _global_
# Learn how four simulated bodies act on each other, then predict eight. Nothing is downloaded.
defaults:
  - override /data: charged_bodies
  - override /model: many_body
  - override /solver: midpoint

epochs: 8
optimizer:
  lr: 0.01
scorers:
  constant_velocity:
    _target_: liegrad.training.tasks.dynamics.constant_velocity.against_constant_velocity
    _partial_: true
