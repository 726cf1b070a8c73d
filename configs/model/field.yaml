# A field of your own: model.field._target_ is called with the group and these keys.
_target_: liegrad.models.FieldModel
positions: ${layout.positions}
solver: ${solver}
stochastic: false # true: also learn a noise, for forecasts with error bands
field:
  _target_: ???
  _partial_: true
  inputs: ${layout.inputs}
