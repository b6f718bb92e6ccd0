"""What is derived from a `Pointwise` program: a quicker one, its poles, its polynomials."""
