"""Finding what a callable computes with, and evaluating it again as the forward pass did."""
