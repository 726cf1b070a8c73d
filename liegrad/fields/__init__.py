"""Network fields, with and without a built-in symmetry."""

from liegrad.fields.conjugation import ConjugationField
from liegrad.fields.hamiltonian import RigidBodyHamiltonian
from liegrad.fields.latent_body import LatentBodyField
from liegrad.fields.many_body import ManyBodyField
from liegrad.fields.mlp import MLPField
from liegrad.fields.rigid_body import RigidBodyField
from liegrad.solve.form import FusedForm

__all__ = [
    "ConjugationField",
    "FusedForm",
    "LatentBodyField",
    "MLPField",
    "ManyBodyField",
    "RigidBodyField",
    "RigidBodyHamiltonian",
]
