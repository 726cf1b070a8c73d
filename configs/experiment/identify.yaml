# @package _global_
# The constants of your own equations, from your own log: data.path=LOG model.field._target_=MODULE.CLASS.
defaults:
  - override /data: files
  - override /model: field

dtype: float64
figures_every: 0
data:
  read:
    own_rates: true
identify:
  required: true
trainer:
  max_steps: 0 # least squares alone. With -1, the optimiser first trains the field, and any network in it
  enable_progress_bar: false
