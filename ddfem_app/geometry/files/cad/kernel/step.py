"""Two things in a STEP file that OpenCASCADE must not be left to read in its own way."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from OCP.StepBasic import StepBasic_Document
from OCP.STEPConstruct import STEPConstruct_ExternRefs
from OCP.STEPControl import STEPControl_Reader
from OCP.StepGeom import StepGeom_CartesianTransformationOperator3d, StepGeom_Direction
from OCP.TCollection import TCollection_HAsciiString
from OCP.TopLoc import TopLoc_Location

from .topology import Refusal

_MODEL = re.compile(r"(?i)\.(ste?p|stpz|p21|ige?s|jt|x_t|prt|asm|ipt|iam|sld\w+|cat\w+)$")


def _entities(reader: STEPControl_Reader, kind: Any) -> Iterator[Any]:
    entities = reader.StepModel().Entities()
    entities.SelectType(kind.get_type_descriptor_s(), True)
    entities.Start()
    while entities.More():
        yield entities.Value()
        entities.Next()


def linked_models(reader: STEPControl_Reader) -> list[str]:
    """The files of shapes that it names. No link may be left that OpenCASCADE would follow."""
    if STEPConstruct_ExternRefs(reader.WS()).LoadExternRefs():
        raise Refusal("it links to other files, which are never opened; export it as one file")
    documents = _entities(reader, StepBasic_Document)
    names = (text.ToCString() for d in documents for text in (d.Id(), d.Name()) if text)
    return list(dict.fromkeys(filter(_MODEL.search, names)))


def _direction(*ratios: float) -> StepGeom_Direction:
    (direction := StepGeom_Direction()).Init3D(TCollection_HAsciiString(), *ratios)
    return direction


class Operators:
    """The placements that mirror or scale, which OpenCASCADE gets wrong.

    Each is swapped for a rotation about z by an angle of its own, by which `matrix` knows it.
    """

    def __init__(self, reader: STEPControl_Reader | None = None) -> None:
        self._linear_maps: dict[float, np.ndarray] = {}
        kind = StepGeom_CartesianTransformationOperator3d
        for k, operator in enumerate(_entities(reader, kind) if reader else ()):
            given = operator.Axis1(), operator.Axis2(), operator.Axis3()
            x, y, z = (
                np.array([axis.DirectionRatiosValue(i) for i in (1, 2, 3)]) if axis else default
                for axis, default in zip(given, np.eye(3), strict=True)
            )
            # The axis z is kept, then x and y are made orthogonal in turn.
            frame, triangle = np.linalg.qr(np.column_stack([z, x, y]))
            frame = (frame * np.sign(triangle.diagonal()))[:, [1, 2, 0]]
            if given[1] is None:
                frame[:, 1] = np.cross(frame[:, 2], frame[:, 0])
            linear_map = frame * (operator.Scale() if operator.HasScale() else 1.0)
            if abs(np.linalg.det(linear_map) - 1) > 1e-9 and np.linalg.det(linear_map):
                sine = round(0.3141592653 + 1e-7 * k, 10)
                self._linear_maps[sine] = linear_map
                operator.SetAxis1(_direction((1 - sine**2) ** 0.5, sine, 0.0))
                operator.SetAxis3(_direction(0.0, 0.0, 1.0))
                operator.UnSetScale()
        self.unused = set(self._linear_maps)

    def matrix(self, location: TopLoc_Location) -> np.ndarray:
        """The true 4 × 4 matrix of a location."""
        product = np.eye(4)
        while not location.IsIdentity():  # its factors come from the right
            motion, factor = location.FirstDatum().Transformation(), np.eye(4)
            factor[:3] = [[motion.Value(i, j) for j in (1, 2, 3, 4)] for i in (1, 2, 3)]
            power = location.FirstPower()
            if round(-factor[1, 0], 10) in self._linear_maps:  # the file gives the way back
                factor[:], power = np.linalg.inv(factor), -power
            factor[:3, :3] = self._linear_maps.get(sine := round(factor[1, 0], 10), factor[:3, :3])
            self.unused.discard(sine)
            product = np.linalg.matrix_power(factor, power) @ product
            location = location.NextLocation()
        return product
