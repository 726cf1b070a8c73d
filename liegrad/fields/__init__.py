"""Network fields, with and without a built-in symmetry."""

from liegrad.fields.mlp import MLPField
from liegrad.fields.rigid_body import RigidBodyField
from liegrad.solve.form import FusedForm

__all__ = ["FusedForm", "MLPField", "RigidBodyField"]
