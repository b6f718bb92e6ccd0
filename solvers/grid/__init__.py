"""The grid: its plan, its cells, the unknowns on them, and quadrature."""
