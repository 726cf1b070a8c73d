name: nanodrone
run_dir: run
resume: null
init_from: null
seed: 0
dtype: float32
epochs: 3
test: true
monitor: loss
figures_every: 0
task:
  _target_: liegrad.training.fit.fit
loss:
  _target_: liegrad.training.loss.GeodesicLoss
  weights:
    position: 1.0
    velocity: 1.5
    rotation: 1.0
    angular_velocity: 2.0
  power: 1
  relative: true
schedule:
  _target_: liegrad.training.schedule.Cosine
  warmup: 0.02
  final: 0.01
scorers:
  benchmark:
    _target_: liegrad.training.nanodrone.benchmark_scores
    _partial_: true
layout:
  positions: true
  inputs: 4
  input_names:
  - m1_rads
  - m2_rads
  - m3_rads
  - m4_rads
data:
  path: data
  read:
    columns:
      time: t
      position:
      - x
      - 'y'
      - z
      quaternion:
      - qx
      - qy
      - qz
      - qw
      velocity:
      - vx
      - vy
      - vz
      angular_velocity:
      - wx
      - wy
      - wz
    inputs:
    - m1_rads
    - m2_rads
    - m3_rads
    - m4_rads
    velocity_frame: world
    angular_velocity_frame: body
  simulate: null
  train: train/*_run[123].csv
  val: train/*_run4.csv
  test: test/melon_*.csv
  horizon: 4
  train_horizon: null
  batch_size: 6
  batches_per_epoch: 2
  input_jitter: 2.0
  val_windows: 2048
model:
  _target_: liegrad.training.latent_model.LatentModel
  positions: true
  solver:
    method: euler
    retraction: exp
    step_size: null
    adjoint: symplectic
    checkpoints: null
    backend: auto
  field:
    _target_: liegrad.fields.LatentBodyField
    _partial_: true
    inputs: 4
    hidden:
    - 8
    activation: silu
    latent: 8
    memory:
    - 0.03
    - 1.0
    symmetry: gravity
    gravity: null
    body_symmetries:
    - axes:
      - 1
      - -1
      - 1
      inputs:
      - 3
      - 2
      - 1
      - 0
    - axes:
      - - 0
        - -1
        - 0
      - - 1
        - 0
        - 0
      - - 0
        - 0
        - 1
      inputs:
      - - 0.5
        - 0.5
        - 0.5
        - -0.5
      - - -0.5
        - 0.5
        - 0.5
        - 0.5
      - - 0.5
        - -0.5
        - 0.5
        - 0.5
      - - 0.5
        - 0.5
        - -0.5
        - 0.5
    input_power: 2
    input_changes: true
    slip: 0.1
solver:
  method: euler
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
  gradient_clip_val: 1.0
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
  - 0.99
  weight_decay: 2.0
  fused: true
