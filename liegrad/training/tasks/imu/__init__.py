"""Calibrating a gyroscope and an accelerometer against recorded poses, and integrating them open loop.

This file imports nothing, so that `liegrad evaluate` and `liegrad predict` start without Lightning.
"""
