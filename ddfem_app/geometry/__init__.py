"""Shapes as signed distance functions, the operators that combine them, and `Domain`."""

from .booleans import Intersection, Invert, Subtraction, Union, Xor
from .domain import Domain
from .field_domain import FieldDomain
from .polygon import Polygon
from .readers import load
from .sdf import SDF, BaseOperator
from .shapes import Ball, Box, Cylinder, Ellipse, HalfSpace, Torus
from .transforms import Extrusion, Revolution, Rotate, Round, Scale, Translate

__all__ = [
    "SDF", "Ball", "BaseOperator", "Box", "Cylinder", "Domain", "Ellipse", "Extrusion",
    "FieldDomain", "HalfSpace", "Intersection", "Invert", "Polygon", "Revolution", "Rotate",
    "Round", "Scale", "Subtraction", "Torus", "Translate", "Union", "Xor", "load",
]  # fmt: skip
