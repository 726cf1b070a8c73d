# @package _global_
# Calibrate an IMU against recorded poses. data.path is a sequence of EuRoC or TUM-VI, or a folder of them.
defaults:
  - override /data: files
  - override /model: imu

task:
  _target_: liegrad.training.tasks.imu.fit.fit
  gyroscope_window: 7.0 # seconds that are integrated from one first state
  accelerometer_window: 2.0
  largest_offset: 0.5 # seconds by which the two clocks may differ
  residual_iterations: 20 # of L-BFGS, for each sensor's learned residual; 0: none is tried

dtype: float64
