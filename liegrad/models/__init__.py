"""Fields as models of physical states, and their checkpoints. Nothing here needs Lightning or Hydra."""

from liegrad.models.discrete import DiscreteModel
from liegrad.models.field import FieldModel
from liegrad.models.hamiltonian import HamiltonianModel
from liegrad.models.latent import LatentModel
from liegrad.models.many_body import ManyBodyModel
from liegrad.models.quadrotor import QuadrotorField, QuadrotorModel

__all__ = [
    "DiscreteModel",
    "FieldModel",
    "HamiltonianModel",
    "LatentModel",
    "ManyBodyModel",
    "QuadrotorField",
    "QuadrotorModel",
]
