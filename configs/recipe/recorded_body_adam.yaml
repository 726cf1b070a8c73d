# @package _global_
# The shorter the log, the more the decay draws the model towards its isotropic part, which is all that it can teach.
optimizer:
  lr: 0.005
  betas: [0.9, 0.99]
  weight_decay: ${layout.weight_decay}
trainer:
  gradient_clip_val: 1.0
data:
  size_jitter: 0.4 # without it, the model learns the speeds of the log, and brakes at any higher one
