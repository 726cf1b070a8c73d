# Crazyflie 2.1 flights under motion capture, by Syed Izzat Ullah and Jose Baca (arXiv 2603.09908, BSD-3-Clause).
# `path` holds the folders train/ and test/; docs/results/dynamics.md lists their flights.
defaults:
  - base
  - _self_

path: ???
read:
  columns:
    time: t
    position: [px, py, pz]
    quaternion: [qx, qy, qz, qw]
    velocity: [vx, vy, vz]
    angular_velocity: [imu_gyro_x, imu_gyro_y, imu_gyro_z]
  inputs: [motor_motor_m1, motor_motor_m2, motor_motor_m3, motor_motor_m4, pwr_pm_vbat]
  velocity_frame: world
  angular_velocity_frame: body
  where: pz > 0.3 and motor_motor_m1 > 0 # in the air, with the motors on
val: 0.125 # one flight in eight
horizon: 50
