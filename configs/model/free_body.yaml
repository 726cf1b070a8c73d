# A rigid body on which the world exerts nothing: equivariant to every rigid motion.
defaults:
  - rigid_body
  - _self_

field:
  hidden: [32, 32]
  symmetry: full
