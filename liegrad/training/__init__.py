"""Fitting models to trajectories: the Lightning modules, run folders and the `liegrad` command.

This file imports nothing, so that `liegrad.load` can rebuild a model without Lightning or Hydra.
"""
