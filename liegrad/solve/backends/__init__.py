"""The three ways to run the steps of a solve, eager, compiled and fused, and the choice among them."""
