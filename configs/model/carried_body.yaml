# A rigid body that something holds up, by hand, wheels or rotors: it may feel which way is down, but does not fall.
defaults:
  - rigid_body
  - _self_

field:
  gravity: 0.0
  quadratic: false
