"""Routines as portable C99 functions, which allocate nothing and call only libm. It knows nothing of groups."""
