"""Recorded motion: reading it from files, and writing predictions back."""

from liegrad.data.errors import DataError, DataWarning
from liegrad.data.trajectory import Trajectory

__all__ = ["DataError", "DataWarning", "Trajectory"]
