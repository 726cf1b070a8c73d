"""The density task: fit a flow to a table of points, or to an energy.

This file imports nothing, so that `liegrad evaluate` and `liegrad sample` start without Lightning.
"""
