"""Tables whose rows are independent points: angles, directions or rotations. They need no clock."""
