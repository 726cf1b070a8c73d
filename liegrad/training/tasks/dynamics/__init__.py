"""The default task: fit a model of physical states to windows of trajectories.

This file imports nothing, so that `liegrad evaluate` and `liegrad predict` start without Lightning.
"""
