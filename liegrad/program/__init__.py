"""From a callable to a program: recording what it computes, and telling whether that holds for every call."""
