# A rigid body that is equivariant for any weights.
defaults:
  - field
  - _self_

field:
  _target_: liegrad.fields.RigidBodyField
  hidden: [64, 64]
  activation: tanh
  symmetry: gravity # full | gravity | none
  gravity: null # along -z of the world; null: 9.81, or 0 under the full symmetry
  linear: true
  quadratic: true
