# A network of all the state's entries: it stays on the group, and has no symmetry or kinematics built in.
_target_: liegrad.training.models.FieldModel
positions: ${layout.positions}
solver: ${solver}
field:
  _target_: liegrad.fields.MLPField
  _partial_: true
  inputs: ${layout.inputs}
  hidden: [64, 64]
  activation: tanh
