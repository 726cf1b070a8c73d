"""The solver: Runge–Kutta–Munthe-Kaas steps forward, and their symplectic discrete adjoint backward."""

from liegrad.solve.errors import PerformanceWarning, SolverError
from liegrad.solve.frontend import odeint
from liegrad.solve.function import SymplecticAdjoint
from liegrad.solve.module import LieODE
from liegrad.solve.options import SolverStats
from liegrad.solve.tableau import Tableau

__all__ = ["LieODE", "PerformanceWarning", "SolverError", "SolverStats", "SymplecticAdjoint", "Tableau", "odeint"]
