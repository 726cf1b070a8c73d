# A free rigid body, simulated on the spot by SciPy's DOP853.
defaults:
  - base
  - _self_

simulate:
  _target_: liegrad.data.simulated.tumbling.tumbling_body
  _partial_: true
  count: 64
  samples: 101
  interval: 0.05
  inertia: [1.0, 2.0, 2.8]
  speed: [1.0, 3.0]
  seed: 0
horizon: 25
batch_size: 64
val_windows: 512
