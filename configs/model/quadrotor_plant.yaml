# A quadrotor for a controller: identified physics, and a bounded residual that does not see the inputs.
_target_: liegrad.models.QuadrotorModel
positions: ${layout.positions}
solver: ${solver}
step: ${layout.step}
stochastic: false
field:
  _target_: liegrad.models.QuadrotorField
  _partial_: true
  inputs: ${layout.inputs}
  rotors: [[1, -1, -1], [-1, -1, 1], [-1, 1, -1], [1, 1, 1]] # x, y and spin, in the order of the inputs
  input_power: 2 # 2 for speeds, 1 for thrusts
  hidden: [32]
  bound: 3.0 # the residual's limit, in root mean squares of what the physics leaves unexplained
