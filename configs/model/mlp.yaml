# A network of all the state's entries: it stays on the group, and has no symmetry or kinematics built in.
defaults:
  - field
  - _self_

field:
  _target_: liegrad.fields.MLPField
  hidden: [64, 64]
  activation: tanh
