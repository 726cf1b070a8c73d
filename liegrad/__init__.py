"""Neural ODEs on Lie groups for PyTorch, with exact discrete adjoints."""

from liegrad import data, density, former_names, gauge  # noqa: F401  (importing it makes the former names resolve)
from liegrad.capture.jit import jit
from liegrad.fields import MLPField, RigidBodyField
from liegrad.groups import (
    SE,
    SE3,
    SE23,
    SO,
    SO3,
    SU,
    MatrixGroup,
    Power,
    Product,
    Rn,
    Sphere,
    Torus,
    from_quaternion,
    to_quaternion,
)
from liegrad.hamiltonian import hamiltonian_flow, solve_type2
from liegrad.models.checkpoint import load
from liegrad.solve import (
    BrownianPath,
    Event,
    LieODE,
    PerformanceWarning,
    Solution,
    SolverError,
    SolverStats,
    Stepper,
    SymplecticAdjoint,
    Tableau,
    odeint,
    sdeint,
    solve_ivp,
)

__version__ = "0.1.0"

__all__ = [
    "SE",
    "SE3",
    "SE23",
    "SO",
    "SO3",
    "SU",
    "BrownianPath",
    "Event",
    "LieODE",
    "MLPField",
    "MatrixGroup",
    "PerformanceWarning",
    "Power",
    "Product",
    "RigidBodyField",
    "Rn",
    "Solution",
    "SolverError",
    "SolverStats",
    "Sphere",
    "Stepper",
    "SymplecticAdjoint",
    "Tableau",
    "Torus",
    "data",
    "density",
    "from_quaternion",
    "gauge",
    "hamiltonian_flow",
    "jit",
    "load",
    "odeint",
    "sdeint",
    "solve_ivp",
    "solve_type2",
    "to_quaternion",
]
