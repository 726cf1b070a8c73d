defaults:
  - rk4
  - _self_

method: euler
