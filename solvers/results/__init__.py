"""`Solution`, and what is read from it: gradients, fluxes, peaks, files and pictures."""
