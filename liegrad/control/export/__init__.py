"""A step and its Jacobians as a C99 file with a header, which CasADi can load too."""
