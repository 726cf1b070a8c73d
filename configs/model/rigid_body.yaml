# A rigid body that is equivariant for any weights.
_target_: liegrad.training.models.FieldModel
positions: ${layout.positions}
solver: ${solver}
field:
  _target_: liegrad.fields.RigidBodyField
  _partial_: true
  inputs: ${layout.inputs}
  hidden: [64, 64]
  activation: tanh
  symmetry: gravity # full | gravity | none
  gravity: null # along -z of the world; null: 9.81, or 0 under the full symmetry
  linear: true
  quadratic: true
