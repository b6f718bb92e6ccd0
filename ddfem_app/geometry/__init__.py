"""Shapes as signed distance functions, the operators that combine them, and `Domain`."""

from .booleans import Intersection, Invert, Subtraction, Union, Xor
from .domain import Domain
from .field_domain import FieldDomain
from .files import load
from .outline import Outline
from .polygon import Polygon
from .polyhedron import Polyhedron
from .sdf import SDF, BaseOperator
from .segments import Arc, Bezier, Line
from .shapes import Ball, Box, Cylinder, Ellipse, HalfSpace, Torus
from .transforms import Extrusion, Revolution, Rotate, Round, Scale, Translate

__all__ = [
    "SDF", "Arc", "Ball", "BaseOperator", "Bezier", "Box", "Cylinder", "Domain", "Ellipse",
    "Extrusion", "FieldDomain", "HalfSpace", "Intersection", "Invert", "Line", "Outline", "Polygon",
    "Polyhedron", "Revolution", "Rotate", "Round", "Scale", "Subtraction", "Torus", "Translate",
    "Union", "Xor", "load",
]  # fmt: skip
