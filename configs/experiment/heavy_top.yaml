# @package _global_
# Learn the inertia and potential of a heavy top from simulated motion. Nothing is downloaded.
defaults:
  - override /data: heavy_top
  - override /model: hamiltonian
  - override /solver: variational
  - override /optimizer: lbfgs

dtype: float64
epochs: 8
data:
  train_horizon: 1
solver:
  order: 4
  retraction: cayley
optimizer:
  _target_: liegrad.training.lbfgs.ScaledLBFGS
  history_size: 200
loss:
  power: 2
scorers:
  energy:
    _target_: liegrad.training.tasks.dynamics.energy.energy_balance
    _partial_: true
