"""The fused back end: a whole rollout, or its whole adjoint, in one call of a Numba kernel.

The batch is cut into tiles, and a tile goes through all steps while it is in cache. Geometry is stored a row for each
entry and vectorises over the samples. Layers are stored a row for each sample and vectorise over their units, so that
a batch of one is fast too.
"""

from liegrad.fused.layout import Model
from liegrad.fused.rollout import Rollout

__all__ = ["Model", "Rollout"]
