name: nanobench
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
scorers: {}
layout:
  positions: true
  inputs: 5
  input_names:
  - motor_motor_m1
  - motor_motor_m2
  - motor_motor_m3
  - motor_motor_m4
  - pwr_pm_vbat
data:
  path: data
  read:
    columns:
      time: t
      position:
      - px
      - py
      - pz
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
      - imu_gyro_x
      - imu_gyro_y
      - imu_gyro_z
    inputs:
    - motor_motor_m1
    - motor_motor_m2
    - motor_motor_m3
    - motor_motor_m4
    - pwr_pm_vbat
    velocity_frame: world
    angular_velocity_frame: body
    where: pz > 0.3 and motor_motor_m1 > 0
  simulate: null
  train: null
  val: 0.125
  test: null
  horizon: 4
  train_horizon: null
  batch_size: 6
  batches_per_epoch: 2
  input_jitter: 0.0
  val_windows: 2048
model:
  _target_: liegrad.training.models.FieldModel
  positions: true
  solver:
    method: midpoint
    retraction: exp
    step_size: null
    adjoint: symplectic
    checkpoints: null
    backend: auto
  field:
    _target_: liegrad.fields.RigidBodyField
    _partial_: true
    inputs: 5
    hidden:
    - 8
    activation: tanh
    symmetry: gravity
    gravity: null
    linear: true
    quadratic: false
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
  lr: 0.0015
  betas:
  - 0.9
  - 0.999
  weight_decay: 0.0
  fused: true
