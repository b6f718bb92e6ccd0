"""Shapes as signed distance functions, the operators that combine them, and `Domain`."""

from .domain import Domain
from .field_domain import FieldDomain
from .files import load
from .shapes.booleans import Intersection, Invert, Subtraction, Union, Xor
from .shapes.curves import Arc, Bezier, Line
from .shapes.outline import Outline, Polygon
from .shapes.polyhedron import Polyhedron
from .shapes.primitives import Ball, Box, Cylinder, Ellipse, HalfSpace, Torus
from .shapes.sdf import SDF, BaseOperator
from .shapes.transforms import Extrusion, Revolution, Rotate, Round, Scale, Translate

__all__ = [
    "SDF", "Arc", "Ball", "BaseOperator", "Bezier", "Box", "Cylinder", "Domain", "Ellipse",
    "Extrusion", "FieldDomain", "HalfSpace", "Intersection", "Invert", "Line", "Outline", "Polygon",
    "Polyhedron", "Revolution", "Rotate", "Round", "Scale", "Subtraction", "Torus", "Translate",
    "Union", "Xor", "load",
]  # fmt: skip
