"""UFL as scalar operations on a tape, and their derivatives."""
