"""Unknowns for each connected piece of the shape, so that the sides of a gap stay apart.

The grid lists a cell once for each piece that it holds, and a vertex once for each group of those
pieces that are connected around it (the "phantom nodes" of XFEM).
"""
