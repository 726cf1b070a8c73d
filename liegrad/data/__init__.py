"""Recorded motion: reading it from files, and writing predictions back."""

from liegrad.data.errors import DataError, DataWarning
from liegrad.data.reader import inspect, read
from liegrad.data.report import Report
from liegrad.data.trajectory import Trajectory
from liegrad.data.writer import write

__all__ = ["DataError", "DataWarning", "Report", "Trajectory", "inspect", "read", "write"]
