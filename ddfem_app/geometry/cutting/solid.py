"""A shape as a CSG tree: unions and intersections of the insides of level set patches."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import ufl
from ufl import classes

from ...errors import is_our_module
from ...symbolic import coordinate, inputs, walk
from ..arrays import norm, ragged_range
from ..bounds import Bounds
from ..distance import Distance
from ..shapes.booleans import Intersection, Invert, Union, Xor
from ..shapes.cad import CadModel
from ..shapes.curves import CHORDS, Curves
from ..shapes.edges import as_complex, as_rows, on_rows
from ..shapes.level_sets import NoShape, Regions
from ..shapes.outline import Outline, Polygon
from ..shapes.polyhedron import Polyhedron
from ..shapes.primitives import Box, HalfSpace
from ..shapes.sdf import SDF
from ..shapes.transforms import Extrusion, Revolution, Rotate, Round, Scale, Translate, similarity
from .level_set_patches import (
    Bend,
    CadSurfaces,
    Clearance,
    Level,
    LevelSetPatch,
    Mesh,
    clearance_of,
    normalised,
    plane,
)
from .simplices import vector_product

MOST_PATCHES = 50_000
"""Each `^` inside another doubles the number of patches."""

TOO_NARROW = (
    "a curved gap or layer beside an outline is too narrow for the facets that fit in memory; "
    "make both of its sides from primitives such as Cylinder, or widen it"
)
_FINEST_CHORDS = 1e-5  # of the usual sagitta, in 3D

_KINKS = classes.Abs, classes.MinValue, classes.MaxValue

INSIDE, CROSSED, OUTSIDE = -1, 0, 1


class Uncuttable(Exception):
    """The shape has no closed boundary to cut cells by. The text says why."""


@dataclass(frozen=True)
class Join:
    """The union of its parts, or else their intersection. Complements are in the patches."""

    is_union: bool
    parts: list[Any]  # trees, whose leaves are patches or their numbers


Tree: TypeAlias = Join | LevelSetPatch


def _mapped(tree: Any, change: Callable[[Any], Any], swap: bool = False) -> Any:
    if not isinstance(tree, Join):
        return change(tree)
    return Join(tree.is_union != swap, [_mapped(part, change, swap) for part in tree.parts])


def _inverted(tree: Tree) -> Tree:
    return _mapped(tree, LevelSetPatch.inverted, swap=True)


def _count(tree: Any) -> int:
    return sum(map(_count, tree.parts)) if isinstance(tree, Join) else 1


@dataclass(frozen=True)
class Portion:
    """A material's part of a shape: what `shape` has in common with all `terms`."""

    shape: SDF
    terms: tuple[SDF, ...] = ()
    clearance: Clearance | None = None
    """The clearance of all materials together, since an interface must have one set of facets."""


class Solid:
    """A portion of a shape in a box, as a CSG tree. Chords stray from curves by up to `sagitta`.

    `patches` has the shape's own, the box's walls and the portion's, which are the first `count`,
    and then the true surfaces of any CAD model. An array `states` is `count` × places, each entry
    INSIDE, OUTSIDE, or CROSSED for a place that the patch may pass through. If `is_plain`, the
    shape is one patch, which rounds its edges but never fails.
    """

    def __init__(
        self, portion: Portion, box: Bounds | None, dim: int, sagitta: float, is_plain: bool = False
    ) -> None:
        self._lay_out(portion, box, dim, sagitta, is_plain)
        patches = self.patches[: self.count]
        self.clearance = portion.clearance or clearance_of(patches, 1e-5 * sagitta, 10 * sagitta)
        if self.clearance.sagitta < sagitta:
            if dim == 3 and self.clearance.sagitta < _FINEST_CHORDS * sagitta:
                raise Uncuttable(TOO_NARROW)
            self._lay_out(portion, box, dim, self.clearance.sagitta, is_plain)

    def _lay_out(
        self, portion: Portion, box: Bounds | None, dim: int, sagitta: float, is_plain: bool
    ) -> None:
        self._sagitta, shape = sagitta, portion.shape
        self.patches: list[LevelSetPatch] = []
        tree = LevelSetPatch(_formula(shape, dim)) if is_plain else self._tree_of(shape, dim)
        of_shape = _mapped(tree, self._numbered)
        self.shape_count = len(self.patches)
        """How many of the patches are the shape's."""

        ends = () if box is None else zip(box, (-1, 1), strict=True)
        walls = [plane(corner, sign * axis) for corner, sign in ends for axis in np.eye(dim)]
        numbered = lambda shapes: [_mapped(self._tree_of(s, dim), self._numbered) for s in shapes]
        self._tree = Join(False, [of_shape, *map(self._numbered, walls), *numbered(portion.terms)])
        self.count, parents = len(self.patches), list(range(len(self.patches)))
        self.cad_models: dict[int, tuple[int, CadSurfaces]] = {}
        """For each patch that is a CAD model, the number of its first surface, and its surfaces."""
        for number, patch in enumerate(self.patches[: self.count]):
            if patch.mesh and (cad := patch.mesh.cad):
                self.cad_models[number] = len(self.patches), cad
                self.patches += cad.patches
                parents += [number] * len(cad.patches)
        self.parents = np.array(parents)
        """Each patch's own number, or for a true surface that of its CAD model."""
        wall = self.parents - self.shape_count
        self.is_wall = (wall >= 0) & (wall < len(walls))
        nodes = (node for part in (shape, *portion.terms) for node in part.nodes())
        has_model = dim == 3 and any(isinstance(node, Polyhedron) for node in nodes)
        is_mesh = np.array([patch.mesh is not None for patch in self.patches])[self.parents]
        self.is_rough = self.is_wall | (is_mesh & has_model)
        """Whether a patch may miss what it is meant to touch: a file has few digits, and so has a
        box that a user fits to a shape."""

    def _numbered(self, patch: LevelSetPatch) -> int:
        self.patches.append(patch)
        return len(self.patches) - 1

    def state(self, states: np.ndarray, tree: Join | int | None = None) -> np.ndarray:
        """Return the state of the whole tree at each place, from those of its patches."""
        tree = self._tree if tree is None else tree
        if not isinstance(tree, Join):
            return states[tree]
        combine = np.minimum if tree.is_union else np.maximum
        return functools.reduce(combine, (self.state(states, part) for part in tree.parts))

    def level(self, points: np.ndarray) -> np.ndarray:
        """Return about the signed distance to the solid."""
        return self.state(self._measured(points)[0])

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `level`, and the normal of the patch that it is the distance to."""
        distances, normals = self._measured(points)
        level = self.state(distances)
        return level, normals[(distances == level).argmax(axis=0), np.arange(len(points))]

    def _measured(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return about the signed distance, and the normal, for each patch and point."""
        levels = [patch.level(points) for patch in self.patches[: self.count]]
        return normalised(*map(np.array, zip(*levels, strict=True)))

    def deciding(self, states: np.ndarray) -> np.ndarray:
        """Return for each patch and place whether it crosses there and is hidden by no other."""
        decides = np.zeros(states.shape, dtype=bool)
        stack: list[tuple[Join | int, np.ndarray | np.bool_]] = [(self._tree, np.True_)]
        while stack:
            tree, is_open = stack.pop()
            is_open = is_open & (self.state(states, tree) == CROSSED)
            if not isinstance(tree, Join):
                decides[tree] = is_open
            elif is_open.any():
                stack += [(part, is_open) for part in tree.parts]
        return decides

    def _tree_of(self, shape: Any, dim: int) -> Tree:
        # A subclass with a formula of its own is no longer what its base class says.
        is_a = lambda kind: isinstance(shape, kind) and type(shape).sdf is kind.sdf
        of = lambda parts, dim=dim: [self._tree_of(part, dim) for part in parts]
        if is_a(Union) or is_a(Intersection):
            return Join(is_a(Union), of(shape.terms()))
        if is_a(Invert):
            return _inverted(*of(shape.child_sdf))
        if is_a(Xor):
            a, b = of(shape.child_sdf)
            if 2 * (_count(a) + _count(b)) > MOST_PATCHES:
                raise Uncuttable("it nests ^ too deeply")
            return Join(True, [Join(False, [a, _inverted(b)]), Join(False, [_inverted(a), b])])
        if is_a(Translate) or is_a(Scale) or is_a(Rotate):
            turn, scale, offset = similarity(shape, dim)
            sagitta, self._sagitta = self._sagitta, self._sagitta / scale  # in the child's frame
            tree, self._sagitta = of(shape.child_sdf)[0], sagitta
            return _mapped(tree, lambda patch: patch.moved(turn, scale, offset))
        if is_a(Extrusion):
            reach = -0.01 * shape.height, 1.01 * shape.height
            sides = _mapped(of(shape.child_sdf, 2)[0], lambda patch: patch.extruded(*reach))
            up = np.eye(3)[2]
            return Join(False, [sides, plane(0 * up, -up), plane(shape.height * up, up)])
        if is_a(Revolution):
            sweep = lambda patch: patch.revolved(shape.offset, self._sagitta)
            return _mapped(of(shape.child_sdf, 2)[0], sweep)
        if is_a(HalfSpace):
            return plane(shape.point, shape.normal)
        if is_a(CadModel):
            return _of_cad(shape)
        if is_a(Polyhedron):
            return _of_model(shape)
        if is_a(Outline) or is_a(Polygon):
            return _of_curves(shape.curves, self._sagitta)
        faces = shape.faces()
        if len(faces) > 1 and issubclass(_owner(shape, "faces"), _owner(shape, "sdf")):
            return Join(False, of(faces))
        if is_a(Round) and type(inner := shape.shape) is Union:
            return Join(True, of(Round(term, shape.radius) for term in inner.terms()))
        if not is_our_module(type(shape).sdf.__module__) and (parts := _parted(shape, dim)):
            return self._tree_of(parts, dim)
        return LevelSetPatch(_formula(shape, dim))


def _parted(shape: SDF, dim: int) -> SDF | None:
    """Return a user's formula as set operations on smooth ones, if its kinks allow that.

    A slit or a fin between two of those is then found, however thin it is.
    """
    level = shape.sdf(coordinate(dim))
    if not any(isinstance(node, _KINKS) for node in walk([level], inputs)):
        return None
    lower, upper = shape._bounds_in(dim)
    if not np.isfinite(margin := (upper - lower).max() / 10):
        return None
    try:
        parts = Regions((lower - 2 * margin, upper + 2 * margin)).where(ufl.lt(level, 0.0))
    except NoShape:
        return None
    box = Box(lower - margin, upper + margin)  # the parts hold only within the bounds given
    return Intersection(parts, box) if isinstance(parts, SDF) else None


def _owner(shape: SDF, member: str) -> type:
    return next(kind for kind in type(shape).__mro__ if member in vars(kind))


def _formula(shape: SDF, dim: int) -> Level:
    distance = Distance(shape, dim)

    def level(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        r, slope, direction = distance.level(points)
        return r, slope[:, None] * direction

    return level


def _of_curves(curves: Curves, sagitta: float) -> LevelSetPatch:
    def mesh_of(polyline: Curves, bend: Bend | None = None) -> Mesh:
        facets = as_rows(np.column_stack([polyline.starts, polyline.ends]))
        normals = vector_product(np.diff(facets, axis=1))
        return Mesh(facets, normals / norm(normals)[:, None], on_rows(polyline.distance), bend)

    if curves.is_straight.all():
        return LevelSetPatch(on_rows(curves.distance), True, mesh_of(curves))
    refinement = max(1, math.ceil((curves.stray() / sagitta) ** 0.5))
    chords = np.where(curves.is_straight, 1, CHORDS * refinement)
    owner, place = ragged_range(chords)
    starts = as_rows(curves.points(owner, place / chords[owner]))
    loops = np.split(starts, np.flatnonzero(np.diff(curves.loop[owner])) + 1)
    flat = Curves.through(loops, is_simple=True)

    def bend(points: np.ndarray) -> np.ndarray:
        edge, _, share = flat.edges.nearest(as_complex(points))
        curve = owner[edge]
        return as_rows(curves.points(curve, (place[edge] + share) / chords[curve]))

    return LevelSetPatch(on_rows(curves.distance), False, mesh_of(flat, bend))


def _of_cad(model: CadModel) -> LevelSetPatch:
    of_facet, surfaces, faces = model.patches
    patches = [LevelSetPatch(surface, surface.is_flat) for surface in surfaces]
    cad = CadSurfaces(of_facet, patches, faces, model.patches_at, model.to_creases)
    mesh = Mesh(*model.facets, lambda points: model.to_triangles(points)[:2], None, cad)
    return LevelSetPatch(model.measure, all(patch.is_flat for patch in patches), mesh)


def _of_model(model: Polyhedron) -> Tree:
    """Return one patch for a surface of triangles, or one for each shell where bodies overlap."""
    if model.is_seamless:
        return LevelSetPatch(model.measure, True, Mesh(*model.facets, model.measure))
    shells = model.shells()
    bodies = [(shell, [_of_model(shell)]) for shell, is_cavity in shells if not is_cavity]
    for cavity in (shell for shell, is_cavity in shells if is_cavity):
        depths = [body.measure(cavity.vertices)[0].max() for body, _ in bodies]
        bodies[int(np.argmin(depths))][1].append(_inverted(_of_model(cavity)))
    return Join(True, [Join(False, parts) for _, parts in bodies])
