# Keyword arguments of liegrad.hamiltonian_flow.
order: 2 # 1 | 2 | 4
retraction: exp
step_size: null
backend: auto
