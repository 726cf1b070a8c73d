"""System identification: the physical constants of known equations, with error bars, from recordings."""

from liegrad.identify.constants import Constant, InertiaConstant, RotationConstant
from liegrad.identify.estimate import Estimate, IdentificationWarning
from liegrad.identify.fit import least_squares
from liegrad.identify.preintegration import Preintegration, preintegrate

__all__ = [
    "Constant",
    "Estimate",
    "IdentificationWarning",
    "InertiaConstant",
    "Preintegration",
    "RotationConstant",
    "least_squares",
    "preintegrate",
]
