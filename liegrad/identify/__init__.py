"""System identification: the physical constants of known equations, with error bars, from recordings."""

from liegrad.identify.constants import Constant, InertiaConstant, RotationConstant
from liegrad.identify.estimate import Estimate, IdentificationWarning
from liegrad.identify.fit import least_squares

__all__ = ["Constant", "Estimate", "IdentificationWarning", "InertiaConstant", "RotationConstant", "least_squares"]
