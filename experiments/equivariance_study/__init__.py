"""The systems, models and report of experiments/equivariance.py."""
