# @package _global_
# The strong decay draws the model towards its isotropic part, which is all that a short log can teach.
optimizer:
  lr: 0.005
  betas: [0.9, 0.99]
  weight_decay: 10.0
trainer:
  gradient_clip_val: 1.0
