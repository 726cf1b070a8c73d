# A learned inertia, potential, input map and damping. It needs solver=variational.
_target_: liegrad.models.HamiltonianModel
positions: ${layout.positions}
solver: ${solver}
field:
  _target_: liegrad.fields.RigidBodyHamiltonian
  _partial_: true
  inputs: ${layout.inputs}
  hidden: [32]
  activation: tanh
  symmetry: gravity # full | gravity | none
  input_hidden: null # widths of the input map's network; null: constant in the body frame
  damping: false
