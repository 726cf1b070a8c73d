"""From a pure function of a batch to a program for one sample."""
