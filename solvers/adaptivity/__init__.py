"""Grids that adapt to the solution: one loop, in `loop.py`, and the strategies that fill it."""
