"""Shapes as signed distances: primitives, outlines, surfaces, and the operators on them."""
