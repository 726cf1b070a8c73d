"""Sensitivities of a solve, and optimisation that stays on the group."""

from liegrad.control.descent import Descent, minimize
from liegrad.control.parameter import GroupParameter
from liegrad.control.sensitivity import initial_sensitivity, parameter_sensitivity
from liegrad.control.systems import AdjointSystem, VariationalSystem

__all__ = [
    "AdjointSystem",
    "Descent",
    "GroupParameter",
    "VariationalSystem",
    "initial_sensitivity",
    "minimize",
    "parameter_sensitivity",
]
