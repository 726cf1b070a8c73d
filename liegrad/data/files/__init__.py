"""From files to trajectories: tables from bytes, the roles of their columns, clocks, joins and checks."""
