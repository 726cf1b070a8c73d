defaults:
  - launch
  - _self_
  - data: files
  - model: rigid_body
  - solver: rk4
  - trainer: default
  - optimizer: adam
  - optional recipe: ${model}_${optimizer} # settings that suit one model alone
  - experiment: rigid_body

name: ${hydra:runtime.choices.experiment}
run_dir: null # null: runs/NAME/DATE_TIME
resume: null # a run folder to carry on
init_from: null # a checkpoint or run folder whose model, weights and inputs a new run starts from
trust: [] # modules that the checkpoint of init_from may import, although they lie beside it
seed: 0
dtype: null # float32 | float64 | null: float32 unless positions are too far from the origin for it
epochs: 20 # the planned length, which the schedule spans; trainer.max_epochs stops sooner or later
test: true # false: the test set is not scored
monitor: loss # the validation score that chooses best.ckpt: loss | error/rotation | error/position | ...
figures_every: 10 # epochs between figures of the validation set; 0: only at the end

task:
  _target_: liegrad.training.tasks.dynamics.fit.fit

loss:
  _target_: liegrad.training.tasks.dynamics.loss.GeodesicLoss
  weights: { position: 1.0, velocity: 1.0, rotation: 1.0, angular_velocity: 1.0 }
  power: 1
  relative: true

schedule:
  _target_: liegrad.training.schedule.Cosine
  warmup: 0.02
  final: 0.01

identify: # after training, least squares fits the model's physical constants, if it has any; null: it does not
  horizons: null # steps in a window, for one fit after another; null: they grow to data.horizon
  fit_starts: true # the first state of each window is a noisy measurement, and is estimated too
  max_iterations: 100
  required: false # true: a model without constants, or a fit that fails, is an error

noise: # with model.stochastic=true, the noise is fitted after the drift
  steps: 200 # on the training windows; half as many then set its scales on the validation windows
  batch_size: 64
  samples: 4 # for each window
  lr: 0.02
  weight_decay: 5.0 # of its network, which would otherwise learn where the drift fits its training windows best

scorers: {} # NAME: a `_partial_` function (model, windows) -> dict, run on the best checkpoint

layout: # filled in from the data, for the model's config to refer to
  positions: null
  inputs: null
  input_names: null
  step: null # seconds between samples
  up: null
  weight_decay: null # one that suits the length of the training set
