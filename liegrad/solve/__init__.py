"""The solver: Runge–Kutta–Munthe-Kaas steps forward, and their symplectic discrete adjoint backward."""

from liegrad.solve.brownian import BrownianPath
from liegrad.solve.errors import PerformanceWarning, SolverError
from liegrad.solve.events import Event
from liegrad.solve.frontend import odeint
from liegrad.solve.function import SymplecticAdjoint
from liegrad.solve.ivp import solve_ivp
from liegrad.solve.module import LieODE
from liegrad.solve.options import SolverStats
from liegrad.solve.sde import sdeint
from liegrad.solve.solution import Solution
from liegrad.solve.steppers.derived import Stepper
from liegrad.solve.tableau import Tableau

__all__ = [
    "BrownianPath",
    "Event",
    "LieODE",
    "PerformanceWarning",
    "Solution",
    "SolverError",
    "SolverStats",
    "Stepper",
    "SymplecticAdjoint",
    "Tableau",
    "odeint",
    "sdeint",
    "solve_ivp",
]
