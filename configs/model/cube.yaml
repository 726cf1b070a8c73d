# A cube with soft contact at its corners. These are the stated values of the ContactNets cube.
_target_: liegrad.models.toss.TossModel
width: 0.1048 # m
mass: 0.37 # kg
inertia: 8.1e-4 # kg m²
solver: ${solver}
up: +z
