"""Recorded motion: reading it from files, and writing predictions back."""

from liegrad.data.errors import DataError, DataWarning
from liegrad.data.files.drawing import draw
from liegrad.data.files.reader import inspect, read
from liegrad.data.files.report import Report
from liegrad.data.files.writer import write
from liegrad.data.trajectory import Trajectory

__all__ = ["DataError", "DataWarning", "Report", "Trajectory", "draw", "inspect", "read", "write"]
