# A gyroscope and an accelerometer, each with its scale, misalignment, bias, mounting and time offset.
_target_: liegrad.models.imu.ImuModel
solver: ${solver}
gravity: 9.81 # m/s² where the data was recorded
hidden: 16 # the width of a learned residual
residuals: [] # filled in: the sensors for which one pays
