"""Steppers: each file has one kind of step, with its pull-back."""
