"""Fields as models of physical states, and their checkpoints. Nothing here needs Lightning or Hydra."""

from liegrad.models.field import FieldModel
from liegrad.models.hamiltonian import HamiltonianModel
from liegrad.models.latent import LatentModel
from liegrad.models.many_body import ManyBodyModel

__all__ = ["FieldModel", "HamiltonianModel", "LatentModel", "ManyBodyModel"]
