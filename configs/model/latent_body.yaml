# A rigid body with hidden state, for lags, offsets and whatever else one measured state does not show.
defaults:
  - field
  - _self_

_target_: liegrad.models.LatentModel
smoothing: 1 # steps over which the unit of the accelerations is measured
field:
  _target_: liegrad.fields.LatentBodyField
  hidden: [64, 64]
  activation: silu
  latent: 16
  memory: [0.03, 1.0] # the range of the hidden state's first time constants
  memory_unit: 1.0 # seconds
  pushes: [] # the time constants of hidden accelerations
  linear: true
  quadratic: false
  symmetry: gravity # full | gravity | none
  gravity: null # along -z of the world; null: 9.81, or 0 under the full symmetry
  body_symmetries: [] # generators, such as {axes: [1, -1, 1], inputs: [1, 0]}
  input_power: 1
  input_changes: false
  slip: 0.0
