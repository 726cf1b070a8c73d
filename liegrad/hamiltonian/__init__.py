"""Variational integrators on G × 𝔤*, the Type II boundary problem, and diagnostics."""

from liegrad.hamiltonian.boundary import solve_type2
from liegrad.hamiltonian.diagnostics import energy, group_defect, momentum_map, symplectic_defect, symplectic_form
from liegrad.hamiltonian.flow import hamiltonian_flow, reduced_flow
from liegrad.hamiltonian.mechanical import MechanicalHamiltonian

__all__ = [
    "MechanicalHamiltonian",
    "energy",
    "group_defect",
    "hamiltonian_flow",
    "momentum_map",
    "reduced_flow",
    "solve_type2",
    "symplectic_defect",
    "symplectic_form",
]
