defaults:
  - default
  - _self_

devices: 2 # processes on each machine
strategy: ddp_find_unused_parameters_true # a potential's last bias, for one, gets no gradient
