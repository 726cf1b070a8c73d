name: heavy_top
run_dir: run
resume: null
init_from: null
seed: 0
dtype: float64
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
  power: 2
  relative: true
schedule: null
scorers:
  energy:
    _target_: liegrad.training.hamiltonian.energy_balance
    _partial_: true
layout:
  positions: false
  inputs: 0
  input_names: []
data:
  path: null
  read: {}
  simulate:
    _target_: liegrad.data.heavy_top.heavy_top
    _partial_: true
    count: 5
    samples: 9
    interval: 0.05
    inertia:
    - 1.0
    - 1.5
    - 2.0
    lever:
    - 0.5
    - -1.0
    - 4.0
    spin: 1.5
    seed: 0
  train: null
  val: null
  test: null
  horizon: 2
  train_horizon: 1
  batch_size: null
  batches_per_epoch: 1
  input_jitter: 0.0
  val_windows: 64
model:
  _target_: liegrad.training.hamiltonian.HamiltonianModel
  positions: false
  solver:
    order: 4
    retraction: cayley
    step_size: null
    backend: auto
  field:
    _target_: liegrad.fields.RigidBodyHamiltonian
    _partial_: true
    inputs: 0
    hidden:
    - 8
    activation: tanh
    symmetry: gravity
    input_hidden: null
    damping: false
solver:
  order: 4
  retraction: cayley
  step_size: null
  backend: auto
trainer:
  accelerator: cpu
  devices: 1
  num_nodes: 1
  max_epochs: 2
  max_steps: -1
  gradient_clip_val: null
  log_every_n_steps: 1
  num_sanity_val_steps: 0
  enable_progress_bar: true
  enable_model_summary: false
  inference_mode: false
  logger: false
optimizer:
  _target_: liegrad.training.lbfgs.ScaledLBFGS
  _partial_: true
  lr: 1.0
  max_iter: 2
  history_size: 200
  tolerance_grad: 0.0
  tolerance_change: 0.0
  line_search_fn: strong_wolfe
