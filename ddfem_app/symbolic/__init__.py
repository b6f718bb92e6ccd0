"""What works on UFL expressions alone: their nodes, their derivatives, and users' functions."""
