"""Steps with their Jacobians for controllers and filters, sensitivities, and optimisation that stays on the group."""

from liegrad.control.descent import Descent, minimize
from liegrad.control.discrete import DiscreteSystem
from liegrad.control.linearization import linearize
from liegrad.control.parameter import GroupParameter
from liegrad.control.sensitivity import initial_sensitivity, parameter_sensitivity
from liegrad.control.systems import AdjointSystem, VariationalSystem

__all__ = [
    "AdjointSystem",
    "Descent",
    "DiscreteSystem",
    "GroupParameter",
    "VariationalSystem",
    "initial_sensitivity",
    "linearize",
    "minimize",
    "parameter_sensitivity",
]
