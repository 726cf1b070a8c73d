# The nano-drone identification benchmark of Busetto, Cereda, Forgione, Maroni, Piga and Palossi (arXiv 2512.14450).
# `path` holds the folders train/ and test/, with the official file names.
defaults:
  - base
  - _self_

path: ???
read:
  columns:
    time: t
    position: [x, y, z]
    quaternion: [qx, qy, qz, qw]
    velocity: [vx, vy, vz]
    angular_velocity: [wx, wy, wz]
  inputs: [m1_rads, m2_rads, m3_rads, m4_rads]
  velocity_frame: world
  angular_velocity_frame: body
train: train/*_run[123].csv
val: train/*_run4.csv
test: test/melon_*.csv
horizon: 50
