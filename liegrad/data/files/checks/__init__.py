"""What is wrong with a recording that reads without error."""
