name: attitude_control
run_dir: run
resume: null
init_from: null
seed: 0
dtype: null
epochs: 20
test: true
monitor: loss
figures_every: 10
task:
  _target_: liegrad.training.optimisation.attitude_control
  target:
  - 1.2
  - -0.8
  - 1.5
  inertia:
  - 1.0
  - 1.5
  - 2.0
  duration: 3.0
  intervals: 3
  running_cost: 0.001
  solver:
    order: 2
    retraction: exp
    step_size: null
    backend: auto
  descent:
    memory: 20
    tolerance: 1.0e-08
    max_iterations: 2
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
scorers: {}
layout:
  positions: null
  inputs: null
  input_names: null
data:
  path: null
  read: {}
  simulate: null
  train: null
  val: null
  test: null
  horizon: null
  train_horizon: null
  batch_size: 128
  batches_per_epoch: 100
  input_jitter: 0.0
  val_windows: 2048
model:
  _target_: liegrad.training.models.FieldModel
  positions: null
  solver:
    order: 2
    retraction: exp
    step_size: null
    backend: auto
  field:
    _target_: liegrad.fields.RigidBodyField
    _partial_: true
    inputs: null
    hidden:
    - 64
    - 64
    activation: tanh
    symmetry: gravity
    gravity: null
    linear: true
    quadratic: true
solver:
  order: 2
  retraction: exp
  step_size: null
  backend: auto
trainer:
  accelerator: cpu
  devices: 1
  num_nodes: 1
  max_epochs: 20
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
  lr: 0.003
  betas:
  - 0.9
  - 0.999
  weight_decay: 0.0
  fused: true
