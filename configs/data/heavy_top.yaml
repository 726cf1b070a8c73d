# An asymmetric heavy top, simulated on the spot by SciPy's DOP853.
defaults:
  - base
  - _self_

simulate:
  _target_: liegrad.data.simulated.heavy_top.heavy_top
  _partial_: true
  count: 16
  samples: 41
  interval: 0.05
  inertia: [1.0, 1.5, 2.0]
  lever: [0.5, -1.0, 4.0]
  spin: 1.5
  seed: 0
horizon: 25
val_windows: 64
