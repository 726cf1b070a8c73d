"""The `liegrad` command, and Hydra's launch of a run."""

from liegrad.cli.commands import main

__all__ = ["main"]
