"""What a run can do. A task is a function of the `Run`, and returns its metrics."""
