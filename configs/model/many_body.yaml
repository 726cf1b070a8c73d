# Any number of bodies that pass messages over their relative poses.
_target_: liegrad.models.ManyBodyModel
solver: ${solver}
field:
  _target_: liegrad.fields.ManyBodyField
  hidden: [64, 64]
  activation: silu
  inputs: 0 # of one body
  body_hidden: [32]
  channels: 0
  velocities: true
  symmetry: full # full | gravity | none
  gravity: null
