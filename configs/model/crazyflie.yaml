# A quadrotor like `quadrotor`, but driven by its four motor commands, and with the battery's voltage as a fifth input.
defaults:
  - latent_body
  - _self_

smoothing: 5
field:
  latent: 32
  memory: [0.04, 1.0]
  pushes: [0.05, 0.15, 0.5]
  input_changes: true
  slip: 0.1
  body_symmetries:
    - { axes: [1, -1, 1], inputs: [3, 2, 1, 0, 4] }
    - axes: [[0, -1, 0], [1, 0, 0], [0, 0, 1]]
      inputs:
        - [0.5, 0.5, 0.5, -0.5, 0]
        - [-0.5, 0.5, 0.5, 0.5, 0]
        - [0.5, -0.5, 0.5, 0.5, 0]
        - [0.5, 0.5, -0.5, 0.5, 0]
        - [0, 0, 0, 0, 1]
