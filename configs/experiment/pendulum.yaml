# @package _global_
# A driven pendulum. The model is told nothing of its axis, of gravity, or of how the input acts.
defaults:
  - override /data: pendulum
  - override /model: hamiltonian
  - override /solver: variational
  - override /optimizer: lbfgs

dtype: float64
epochs: 16
data:
  train_horizon: 1
model:
  field:
    hidden: [16]
    symmetry: none
    input_hidden: [8]
solver:
  order: 4
  retraction: cayley
optimizer:
  _target_: liegrad.training.lbfgs.ScaledLBFGS
  history_size: 200
loss: # the authors' measure: mean squared geodesic angle plus mean ‖Δω‖² / 4
  power: 2
  relative: false
  weights:
    angular_velocity: 0.25
scorers:
  energy:
    _target_: liegrad.training.tasks.dynamics.energy.energy_balance
    _partial_: true
