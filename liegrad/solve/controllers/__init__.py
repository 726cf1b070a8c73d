"""Controllers: they say which step comes next, and whether it is kept."""
