# @package _global_
# Held torques that turn a free body from rest to rest at a target attitude.
defaults:
  - override /solver: variational

task:
  _target_: liegrad.training.tasks.optimisation.attitude_control
  target: [1.2, -0.8, 1.5] # a rotation vector
  inertia: [1.0, 1.5, 2.0]
  duration: 3.0
  intervals: 20
  running_cost: 0.001 # the weight of the integral of the squared torque; with 0 the target is reached exactly
  solver: ${solver}
  descent: # keyword arguments of liegrad.control.minimize
    memory: 20 # 0: steepest descent
    tolerance: 1.0e-8
    max_iterations: 300
