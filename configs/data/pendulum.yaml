# The simulated pendulum of Thai Duong and Nikolay Atanasov (github.com/thaipduong/LieGroupHamDL, MIT).
# `path` holds train.csv and test.csv; docs/guides/hamiltonian.md gives their columns.
defaults:
  - base
  - _self_

path: ???
read:
  inputs: [u]
val: 0.15 # of the trajectories in train.csv
horizon: 4 # the authors score samples 2 to 5 of every window
