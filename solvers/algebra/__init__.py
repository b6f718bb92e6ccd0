"""Discrete equations: Newton's method, continuation, linear solves and null spaces."""
