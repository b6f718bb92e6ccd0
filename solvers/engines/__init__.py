"""What builds grids, assembles and solves: one folder an engine, and Gmsh in `fitted`."""
