# @package _global_
# L-BFGS needs one fixed objective: the whole batch, an unclipped gradient and a constant rate.
optimizer:
  _target_: torch.optim.LBFGS
  _partial_: true
  lr: 1.0
  max_iter: 20
  history_size: 50
  tolerance_grad: 0.0
  tolerance_change: 0.0
  line_search_fn: strong_wolfe
schedule: null
data:
  batch_size: null
  batches_per_epoch: 1
trainer:
  gradient_clip_val: null
  log_every_n_steps: 1
