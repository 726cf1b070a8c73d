# @package _global_
# Two solves a step: one on the fused back end, and one of a potential whose last bias gets no gradient. Plain gradient
# descent makes equal weights mean equal gradients. The 5 windows of a batch, and the 5 validation trajectories of one
# window each, do not split evenly.
defaults:
  - override /data: tumbling
  - override /model: null
  - override /optimizer: null
dtype: float64
optimizer: {_target_: torch.optim.SGD, _partial_: true, lr: 0.01}
model:
  _target_: tests.training.user_models.TwoSolves
  one:
    _target_: liegrad.models.FieldModel
    positions: false
    solver: {backend: fused}
    field: {_target_: liegrad.fields.RigidBodyField, _partial_: true}
  other:
    _target_: liegrad.models.FieldModel
    positions: false
    field: {_target_: tests.training.user_models.EnergyField, _partial_: true}
