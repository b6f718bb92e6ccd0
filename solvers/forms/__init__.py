"""A transformed model as a weak form, at quadrature points, and integrals over the shape."""
