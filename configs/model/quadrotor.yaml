# A quadrotor in X form, with x forward and z up. Its inputs are the speeds of the rotors at front right, rear right,
# rear left and front left, in this order.
defaults:
  - latent_body
  - _self_

field:
  input_power: 2 # thrust grows with the square of the speed
  input_changes: true
  slip: 0.1
  body_symmetries:
    - { axes: [1, -1, 1], inputs: [3, 2, 1, 0] } # left for right
    # A quarter turn puts each rotor where one that spins the other way was. So the thrusts move on by one place, and
    # the part of them that yaws the body, (1, -1, 1, -1), changes sign.
    - axes: [[0, -1, 0], [1, 0, 0], [0, 0, 1]]
      inputs:
        - [0.5, 0.5, 0.5, -0.5]
        - [-0.5, 0.5, 0.5, 0.5]
        - [0.5, -0.5, 0.5, 0.5]
        - [0.5, 0.5, -0.5, 0.5]
