"""A file for each vendor or container. Each turns what its header states into tables."""
