defaults:
  - rk4
  - _self_

method: stiff
rtol: 1.0e-5
atol: 1.0e-7
