"""`Solution`, and what is read from it: gradients, forces, errors and files."""
