# @package _global_
# The attitude from which a flow on SO(3) ends at a target, by descent on the group.
defaults:
  - override /solver: euler

task:
  _target_: liegrad.training.tasks.optimisation.initial_condition
  target: [1.2, -0.8, 1.5] # a rotation vector
  drift: [0.4, -1.0, 0.7]
  lever: [0.2, 0.3, 0.8]
  duration: 2.0
  intervals: 40
  solver: ${solver}
  descent: # keyword arguments of liegrad.control.minimize
    retraction: exp
    tolerance: 1.0e-8
    max_iterations: 300
