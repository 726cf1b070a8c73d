# A body that something carries, drives or flies, at any rate of sampling. It starts out as constant velocity.
defaults:
  - latent_body
  - _self_

smoothing: 5
field:
  hidden: [32, 32]
  latent: 8
  memory: [4, 100]
  memory_unit: ${layout.step}
  pushes: [5, 15, 50]
  gravity: 0.0
  linear: ${layout.inputs} # it pays where there are inputs, and otherwise learns a short log by heart
  input_changes: true
