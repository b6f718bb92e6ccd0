"""What is read on a part of the boundary: fluxes, integrals, and whether a corner is singular."""
