"""From a callable to a pure function of tensors: recording what it computes, and telling whether that always holds."""
