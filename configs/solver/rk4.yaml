# Keyword arguments of liegrad.odeint.
method: rk4
retraction: exp
step_size: null
adjoint: symplectic
checkpoints: null
backend: auto
