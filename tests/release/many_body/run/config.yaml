name: many_body
run_dir: run
resume: null
init_from: null
seed: 0
dtype: float32
epochs: 3
test: true
monitor: loss
figures_every: 10
task:
  _target_: liegrad.training.fit.fit
loss:
  _target_: liegrad.training.loss.GeodesicLoss
  weights:
    position: 1.0
    velocity: 1.0
    rotation: 1.0
    angular_velocity: 1.0
  power: 1
  relative: true
schedule:
  _target_: liegrad.training.schedule.Cosine
  warmup: 0.02
  final: 0.01
scorers:
  constant_velocity:
    _target_: liegrad.training.constant_velocity.against_constant_velocity
    _partial_: true
layout:
  positions: true
  inputs: 0
  input_names: []
data:
  path: null
  read: {}
  simulate:
    _target_: liegrad.data.charged_bodies.charged_bodies
    _partial_: true
    count: 5
    train_count: 5
    bodies: 4
    test_bodies: 8
    samples: 9
    interval: 0.1
    strength: 1.0
    attraction: 0.15
    softening: 1.0
    seed: 0
  train: null
  val: null
  test: null
  horizon: 4
  train_horizon: 1
  batch_size: 6
  batches_per_epoch: 2
  input_jitter: 0.0
  val_windows: 128
model:
  _target_: liegrad.training.many_body.ManyBodyModel
  solver:
    method: midpoint
    retraction: exp
    step_size: null
    adjoint: symplectic
    checkpoints: null
    backend: auto
  field:
    _target_: liegrad.fields.ManyBodyField
    hidden:
    - 8
    activation: silu
    inputs: 0
    body_hidden:
    - 4
    channels: 0
    velocities: true
    symmetry: full
    gravity: null
solver:
  method: midpoint
  retraction: exp
  step_size: null
  adjoint: symplectic
  checkpoints: null
  backend: auto
trainer:
  accelerator: cpu
  devices: 1
  num_nodes: 1
  max_epochs: 2
  max_steps: -1
  gradient_clip_val: null
  log_every_n_steps: 20
  num_sanity_val_steps: 0
  enable_progress_bar: true
  enable_model_summary: false
  inference_mode: false
  logger: false
optimizer:
  _target_: torch.optim.AdamW
  _partial_: true
  lr: 0.01
  betas:
  - 0.9
  - 0.999
  weight_decay: 0.0
  fused: true
