_target_: liegrad.density.Flow
group: ${layout.group}
field:
  _target_: liegrad.density.FlowField
  group: ${layout.group}
  context: ${layout.inputs}
  width: 128
  depth: 3
  waves: 0
  frequency: 32.0
  closing: 5.0
  symmetry: ${layout.symmetry} # Cn | Dn | T | O | I | null
  frame: body
divergence: exact
method: ${solver.method}
retraction: ${solver.retraction}
step_size: ${solver.step_size}
rtol: ${oc.select:solver.rtol,1.0e-6}
atol: ${oc.select:solver.atol,1.0e-8}
max_steps: ${oc.select:solver.max_steps,10000}
adjoint: ${solver.adjoint}
checkpoints: ${solver.checkpoints}
backend: ${solver.backend}
