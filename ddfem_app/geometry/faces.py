"""The smooth faces of any shape, as keys for conditions."""

from __future__ import annotations

import copy
import functools
import numbers
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, coordinates, positive, show, unknown, warn
from ..symbolic import Expr, Field
from ..units import LENGTH, Dimension, Units
from .arrays import KINKS, SimplexSearch, by_number, dot, linked, norm, search_tree, twins
from .bounds import Bounds
from .cutting import Cut, Cutter, Facets, Uncuttable, bending
from .cutting import simplices as sx
from .cutting.pieces import least_of_each
from .face_forms import KINDS, FaceForm, form_of
from .lattice import Lattice
from .shapes.edges import Edges, as_complex
from .shapes.sdf import SDF, Carry, also_numeric
from .shapes.triangles.seams import kinds
from .summary import GeometrySummary, summarise

_CELLS = {2: 200, 3: 24}  # along the shape, in the lattice that tells which facets hang together
_LISTED = 8  # faces that a message describes
_FAR = 1e30
_SAMPLES = 100  # facets of a face that tell its form
_SLACK = 3e-3, 0.05  # the error of the normals of a true surface, and of flat facets
_SAME = 0.004  # by this share two radii may differ, which keeps 6.6 from 6.65
_IN_PLANE = {"plane": "line", "cylinder": "arc", "other": "curve"}
_IN_SPACE = {"line": "plane", "arc": "cylinder", "circle": "cylinder"}

Search = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_WIDER = 5.0  # a flat part so many times as large as its neighbours is a face of its own
_FEWEST = 4  # flat parts that stand for a curve


class Face(SDF):
    """One face of `shape`, called "face" and its `number`. It has no inside.

    The keys that two points of one face give, or its number and its name, are equal but hash
    differently. A dict then keeps both entries, where it would silently drop the first.
    """

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Face) and other.shape is self.shape and other.number == self.number

    __hash__ = object.__hash__

    def __init__(self, faces: Faces, number: int, point: np.ndarray, area: float, around: Bounds):
        super().__init__(name=f"face{number}")
        self._around = around
        self.shape, self.number, self.dimension = faces.shape, number, len(point)
        self.point = point
        """A point on the face, near its middle."""
        self.area = area
        """Its area, or in 2D its length. Of a curved face, to a per cent."""

    @property
    def _form(self) -> FaceForm:
        return faces_of(self.shape).forms[self.number - 1]

    kind = property(lambda self: self._form.kind, doc='"plane", "cylinder" and so on, or "other".')
    radius = property(lambda self: self._form.radius, doc="Of a cylinder, a sphere or a torus.")
    normal = property(lambda self: self._form.normal, doc="A plane's, which points outwards.")

    def described(self, units: Units, factor: float = 1.0) -> str:
        """Its kind, size and place. Lengths are multiplied by the `factor`."""
        kind, radius, normal = self._form
        kind = kind if len(self.point) == 3 else _IN_PLANE[kind]
        parts: list[Any] = [kind, radius and f"radius {units.text(factor * radius, LENGTH, 4)}"]
        parts.append(normal is not None and f"normal {show(normal.round(4))}")
        power = len(self.point) - 1
        size = units.text(self.area * factor**power, Dimension(length=power), 4)
        parts += [f"{('length', 'area')[power - 1]} {size}"]
        return ", ".join([*filter(None, parts), f"at {units.text(factor * self.point, LENGTH, 4)}"])

    def _gaps(self, points: np.ndarray) -> np.ndarray:
        return np.where(self.has(points), 0.0, _FAR)

    def has(self, points: np.ndarray) -> np.ndarray:
        """Return a column with 1 for the points of the shape's boundary that are on the face."""
        is_on: Any = ((points > self._around[0]) & (points < self._around[1])).all(axis=1)
        is_on[is_on] = faces_of(self.shape).at(points[is_on]) == self.number
        return 1.0 * is_on[:, None]

    @also_numeric
    def sdf(self, x: Expr) -> Expr:
        return abs(self.shape.sdf(x)) + Field(self._gaps, x, ())

    def __repr__(self) -> str:
        return f"<{self.name} at {show(self.point)}>"


def _nearest(facets: np.ndarray) -> Search:
    """Return a function that gives each point's distance from the facets, and the nearest one."""
    if facets.shape[2] == 3:
        search = functools.cache(lambda: SimplexSearch(facets))  # a CAD model may never need it
        return lambda points: search()(points)[:2]
    edges = Edges(*as_complex(facets).T)
    return lambda points: edges.nearest(as_complex(points))[1::-1]


def _summarised(shape: SDF) -> GeometrySummary:
    """Summarise a shape. One with no end is cut off far from its parts."""
    dim = shape.dimension or 2
    if np.isfinite(shape._bounds_in(dim)).all():
        return summarise(shape)
    ends = np.zeros(1)
    for node in shape.nodes():
        far = np.abs([*np.ravel(node._limits(node.dimension or dim)), *getattr(node, "point", ())])
        ends = np.append(ends, far[np.isfinite(far)])
    reach = np.full(dim, 3 * (ends.max() or 1.0))
    return summarise(shape, (-reach, reach))


class Faces:
    """The faces of a shape, numbered from 1 by their centres: along x, then y, then z.

    A face is a connected part of one level set patch, or of one smooth group of a mesh's facets.
    Parts of two patches that continue each other are one face.
    """

    def __init__(self, shape: SDF) -> None:
        self.shape, measured = shape, _summarised(shape)
        self._size = float((measured.bounds[1] - measured.bounds[0]).max())
        step = self._size / _CELLS[measured.dim]
        self._margin = step if measured.box is None else np.inf
        try:
            self._cutter = Cutter(measured, step)
        except Uncuttable as reason:
            raise InputError(f"the shape has no faces, since {reason}; repair it") from None
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._meshes: dict[int, tuple[np.ndarray, Search]] = {}
        self._keys: dict[object, Face] = {}  # one for each way in which a face was picked
        solid = self._cutter.solid
        if solid.shape_count == 1 and (mesh := solid.patches[0].mesh) is not None:
            each = np.zeros(len(mesh.facets), dtype=int)
            facets, labels = Facets(mesh.facets, mesh.normals, each, each), self._groups(0)[0]
            self._facets, self._group = facets, labels
        else:
            self._facets = facets = self._cut(measured, step)
            self._group = np.zeros(len(facets), dtype=int)
            for patch, rows in by_number(facets.patches):
                if solid.patches[patch].mesh is not None:
                    groups, search = self._groups(patch)
                    self._group[rows] = groups[search(sx.centres(facets.corners[rows]))[1]]
            labels = self._connected()
        self._number(labels)

    def __reduce__(self) -> tuple[type, tuple]:
        return type(None), ()  # it is made again when asked for

    def _cut(self, measured: GeometrySummary, step: float) -> Facets:
        lattice = Lattice.around(*measured.bounds, step)
        index, cells = lattice.simplices(lattice.cubes(lambda x: measured.distance(x)[0], 0, 0))
        cut, solid = Cut(self._cutter, lattice.position(index)[cells]), self._cutter.solid
        facets = replace(cut.facets, patches=solid.parents[cut.facets.patches])
        return facets[facets.patches < solid.shape_count]

    def _groups(self, patch: int) -> tuple[np.ndarray, Search]:
        """Return the smooth group of each facet of a meshed patch, and a search among them."""
        if patch not in self._meshes:
            mesh = self._cutter.solid.patches[patch].mesh
            assert mesh is not None
            cad = mesh.cad
            groups = cad.faces[cad.of_facet] if cad else _smooth_groups(mesh.facets, mesh.normals)
            self._meshes[patch] = groups, _nearest(mesh.facets)
        return self._meshes[patch]

    def _group_at(self, patch: int, points: np.ndarray) -> np.ndarray:
        solid = self._cutter.solid
        if solid.patches[patch].mesh is None:
            return np.zeros(len(points), dtype=int)
        if patch in solid.cad_models:  # beside a curved edge, the nearest triangle may be another's
            first, cad = solid.cad_models[patch]
            point, surface = cad.at(points, 2e-3 * self._size)
            gaps = np.abs(bending.signed_distances(self._cutter, first + surface, points[point])[0])
            return cad.faces[surface[least_of_each(point, gaps)]]
        groups, search = self._groups(patch)
        return groups[search(points)[1]]

    def _connected(self) -> np.ndarray:
        """Link the facets that share a corner and are of one group, or of two that are alike."""
        facets, cutter, dim = self._facets, self._cutter, self._facets.corners.shape[2]
        corners = vertex_numbers(facets.corners, 100 * cutter.rounding).ravel()
        i, j = np.array(sx.matches(corners, corners)) // dim
        kind = facets.patches * (self._group.max() + 1) + self._group
        labels = linked(np.column_stack([i, j])[kind[i] == kind[j]], len(facets))
        areas, is_pair = sx.spans(facets.corners), facets.patches[i] < facets.patches[j]
        order = np.argsort(-np.minimum(areas[i], areas[j])[is_pair])
        i, j = i[is_pair][order], j[is_pair][order]
        first = np.unique(labels[i] * len(facets) + labels[j], return_index=True)[1]
        i, j = i[first], j[first]
        is_flat = np.array([patch.is_flat for patch in cutter.solid.patches])[facets.patches]
        alike = is_flat[i] & is_flat[j] & (dot(facets.normals[i], facets.normals[j]) > 1 - 1e-9)
        points = sx.centres(facets.corners[i])
        r, n = bending.signed_distances(cutter, facets.patches[i], points)
        other, m = bending.signed_distances(cutter, facets.patches[j], points)
        alike |= (np.abs(r - other) < 100 * cutter.rounding) & (dot(n, m) > 1 - 1e-9)
        return linked(np.column_stack([labels[i], labels[j]])[alike], labels.max() + 1)[labels]

    def _number(self, labels: np.ndarray) -> None:
        corners = self._facets.corners
        areas, middles = sx.spans(corners) / (corners.shape[2] - 1), sx.centres(corners)
        sizes = np.bincount(labels, areas)
        centres = np.column_stack([np.bincount(labels, areas * x) for x in middles.T])
        centres = centres / sizes.clip(min=1e-300)[:, None]
        order = np.lexsort([sizes, *np.floor(centres.T[::-1] / self._size * 1e3 + 0.382)])
        self._numbers = 1 + order.argsort()[labels]
        rows = np.lexsort([norm(middles - centres[labels]), self._numbers])
        numbers, starts = np.unique(self._numbers[rows], return_index=True)
        nearest, label, slack = rows[starts], order[numbers - 1], 1e-9 * self._size
        # A face's point is its centre if that lies on it, and else the nearest middle of a facet.
        heights = dot(centres[label] - middles[nearest], self._facets.normals[nearest])
        level = np.flatnonzero(np.isin(labels, label[np.abs(heights) < slack]))
        weights = sx.barycentric_of_foot(corners[level], centres[labels[level], None])
        is_on = np.isin(label, labels[level[sx.least(weights) > -1e-9]])
        points = sx.snapped(np.where(is_on[:, None], centres[label], middles[nearest]), slack)
        lower = np.minimum.reduceat(sx.least(corners)[rows], starts) - self._margin
        upper = np.maximum.reduceat(sx.most(corners)[rows], starts) + self._margin
        self.all = [
            Face(self, number, points[k], float(sizes[label[k]]), (lower[k], upper[k]))
            for k, number in enumerate(numbers.tolist())
        ]

    @functools.cached_property
    def forms(self) -> list[FaceForm]:
        """The form of each face, from a few of its largest facets."""
        facets, cutter, areas = self._facets, self._cutter, sx.spans(self._facets.corners)
        chosen = []
        for _, rows in by_number(self._numbers):
            rows = rows[areas[rows] >= 0.01 * areas[rows].max()]
            chosen.append(rows[np.random.default_rng(0).permutation(len(rows))[:_SAMPLES]])
        facets, ends = facets[np.concatenate(chosen)], np.cumsum([len(rows) for rows in chosen])
        dim, solid = facets.corners.shape[1], cutter.solid
        is_flat = np.array([patch.is_flat for patch in solid.patches])[facets.patches]
        is_exact = np.array([not p.mesh or bool(p.mesh.bend or p.mesh.cad) for p in solid.patches])
        corners, points, normals = (
            facets.corners.copy(),
            sx.centres(facets.corners),
            facets.normals.copy(),
        )
        if len(bent := np.flatnonzero(~is_flat)):
            patches, moved = facets.patches[bent], corners[bent]
            r, normals[bent] = bending.signed_distances(cutter, patches, points[bent])
            points[bent] -= r[:, None] * normals[bent]
            # A corner may be on another face too, and a point a little inside cannot.
            moved = (moved + sx.centres(moved)[:, None]).reshape(-1, dim) / 2
            r, towards = bending.signed_distances(cutter, patches.repeat(dim), moved)
            corners[bent] = (moved - r[:, None] * towards).reshape(-1, dim, dim)
        slacks = np.where(is_exact[facets.patches], *_SLACK)
        columns = (np.split(column, ends[:-1]) for column in (corners, points, normals, slacks))
        return [
            form_of(ends.reshape(-1, dim), middles, directions, slack.max())
            for ends, middles, directions, slack in zip(*columns, strict=True)
        ]

    @functools.cached_property
    def _by_patch(self) -> list[tuple[int, Any, dict[int, Any]]]:
        """Each patch that shows, a k-d tree of its facets, and the facets of each group."""
        entries = []
        for patch, facets in by_number(self._facets.patches):
            groups = {group: facets[places] for group, places in by_number(self._group[facets])}
            entries.append((patch, search_tree(sx.centres(self._facets.corners[facets])), groups))
        return entries

    @functools.cached_property
    def _patch_boxes(self) -> np.ndarray:
        """The lower and the upper corners of boxes around what shows of each patch."""
        corners = (self._facets.corners[rows] for _, rows in by_number(self._facets.patches))
        boxes = np.array([(x.min(axis=(0, 1)), x.max(axis=(0, 1))) for x in corners])
        return np.array([boxes[:, 0] - self._margin, boxes[:, 1] + self._margin])

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the number of the face that each point is on, or very near; else perhaps 0."""
        if (last := self._last) is not None and np.array_equal(last[0], points):
            return last[1]
        best, place = np.full(len(points), np.inf), np.zeros(len(points), dtype=int)
        lower, upper = self._patch_boxes
        is_near = (lower <= points.max(axis=0, initial=-np.inf)).all(axis=1)
        is_near &= (upper >= points.min(axis=0, initial=np.inf)).all(axis=1)
        for k in np.flatnonzero(is_near).tolist() if len(self._by_patch) > 1 else ():
            patch, tree, _ = self._by_patch[k]
            near = np.flatnonzero(sx.least((points >= lower[k]) & (points <= upper[k])))
            patches = np.full(len(near), patch)
            gaps = np.abs(bending.signed_distances(self._cutter, patches, points[near])[0])
            near, gaps = near[gaps < best[near]], gaps[gaps < best[near]]
            gaps += 1e-6 * tree.query(points[near])[0]  # for patches that run on together
            place[near[gaps < best[near]]], best[near] = k, np.minimum(best[near], gaps)
        face_numbers = np.zeros(len(points), dtype=int)
        for k, rows in by_number(place):
            patch, _, groups = self._by_patch[k]
            for group, places in by_number(self._group_at(patch, points[rows])):
                if group in groups:
                    face_numbers[rows[places]] = self._among(groups[group], points[rows[places]])
        self._last = points.copy(), face_numbers
        return face_numbers

    def _among(self, facets: np.ndarray, points: np.ndarray) -> np.ndarray:
        numbers = self._numbers[facets]
        if (numbers == numbers[0]).all():
            return numbers[0]
        return numbers[_nearest(self._facets.corners[facets])(points)[1]]

    def picked(self, which: Any) -> Face:
        """Return a face by its number, its name, or a point that it is the nearest to."""
        if isinstance(which, str | numbers.Integral):
            match = re.fullmatch(r"(?:face ?)?(\d{1,9})", str(which).strip().lower())
            if not match or not 1 <= int(match[1]) <= len(self.all):
                raise InputError(f"unknown face {which!r}; {self.listing()}")
            return self._keys.setdefault(which, copy.copy(self.all[int(match[1]) - 1]))
        which = (*which, 0.0) if self.shape._is_line and np.shape(which) == (1,) else which
        point, corners = coordinates("a face's point", which), self._facets.corners
        if len(point) != corners.shape[2]:
            raise InputError(f"a face's point has {corners.shape[2]} coordinates, not {which!r}")
        if tuple(point) not in self._keys:
            self._keys[tuple(point)] = copy.copy(self._nearest_face(point))
        return self._keys[tuple(point)]

    def distance(self, point: np.ndarray) -> float:
        """Return the distance from a point to the nearest face, as a share of the shape's size."""
        return float(self._gaps(point).min() / self._size)

    def _gaps(self, point: np.ndarray) -> np.ndarray:
        """Return the distance to each facet; infinite for those that cannot be the nearest."""
        middles, radii = sx.balls(corners := self._facets.corners)
        apart, gaps = norm(middles - point), np.full(len(corners), np.inf)
        near = apart - radii <= apart.min() + 1e-6 * self._size
        gaps[near] = sx.distances(corners[near], point[None])
        return gaps

    def _nearest_face(self, point: np.ndarray) -> Face:
        corners, gaps = self._facets.corners, self._gaps(point)
        if gaps.min() > self._size:
            warn(
                f"the point {show(point)} is {gaps.min():.3g} from the nearest face of a shape "
                f"that is {self._size:.3g} long; check its unit"
            )
        # On an edge, the face that the point lies squarely over wins, and else the larger.
        near = np.flatnonzero(gaps <= gaps.min() + 1e-9 * self._size)
        heights = np.abs(dot(point - corners[near, 0], self._facets.normals[near])) / self._size
        tied = near[heights > heights.max() - 1e-9]
        return max((self.all[k - 1] for k in self._numbers[tied]), key=lambda face: face.area)

    def listing(self) -> str:
        """List the faces, for a message."""
        largest = sorted(self.all, key=lambda face: -face.area)[:_LISTED]
        described = ", ".join(
            f"{face.name} at {show(face.point)}" for face in sorted(largest, key=lambda f: f.number)
        )
        if len(largest) == len(self.all):
            return f"choose from {described}"
        return (
            f"choose from face1 to face{len(self.all)}, the largest being {described}; "
            "python -m ddfem_app.show FILE draws them all"
        )


def faces_of(shape: SDF) -> Faces:
    """Return the faces of a shape, which are found once."""
    known = shape._faces
    if known is None or known.shape is not shape:  # a transform's copy has its original's
        known = shape._faces = Faces(shape)
    return known


def face_of(shape: SDF, which: Any) -> Face:
    """See `SDF.face`."""
    return faces_of(shape).picked(which)


def selected(shape: SDF, kind: str | None, radius: Any, normal: Any) -> tuple[Face, ...]:
    """See `SDF.select`."""
    faces = faces_of(shape)
    if (
        kind is not None
        and (kind := _IN_SPACE.get(str(kind).lower(), str(kind).lower())) not in KINDS
    ):
        raise unknown("kind of face", kind, KINDS)
    chosen = [face for face in faces.all if kind in (None, face.kind)]
    kinds = sorted({face.kind for face in faces.all})
    radii = sorted({float(f"{face.radius:.4g}") for face in chosen if face.radius})
    if radius is not None:
        radius = positive("radius", Units(shape._length_unit()).number("radius", radius, LENGTH))
        chosen = [f for f in chosen if f.radius and abs(f.radius / radius - 1) < _SAME]
    if normal is not None:
        normal = coordinates("a normal", normal)
        if len(normal) != len(faces.all[0].point) or not normal.any():
            raise InputError(f"a normal is a direction in the shape's space, not {show(normal)}")
        normal = normal / norm(normal)
        chosen = [f for f in chosen if f.kind == "plane" and norm(f.normal - normal) < 2 * _SAME]
    if not chosen:
        sizes = f", with the radii {', '.join(f'{r:g}' for r in radii[:20])}" * bool(radii)
        raise InputError(
            f"no face has that kind, radius and normal; the shape has {', '.join(kinds)}{sizes}. "
            "python -m ddfem_app.show FILE --faces lists them"
        )
    return tuple(map(copy.copy, chosen))


def is_face_name(key: object) -> bool:
    """Return whether the key is "face" and a number."""
    return isinstance(key, str) and bool(re.fullmatch(r"face\d+", key))


def placed(shape: SDF, key: SDF | str, as_solid: bool = False) -> Iterator[SDF]:
    """`key` in the shape's own frame, once for each place that it has in the shape's tree.

    It is a shape, a face of one, or a name. A shape that is not in the tree stays as it is.
    `as_solid` asks for its inside, and else only its boundary counts.
    """
    target = key.shape if isinstance(key, Face) else key
    stack: list[tuple[SDF, tuple[Carry, ...]]] = [(shape, ())]
    is_found = False
    while stack:
        node, carries = stack.pop()
        if node is target or (isinstance(target, str) and node.name == target):
            match, is_found = key if isinstance(key, Face) else node, True
            yield functools.reduce(lambda piece, carry: carry(piece), carries, match)
        else:
            parts = node.solid_parts() if as_solid else node.parts()
            stack += [(c, (carry, *carries) if carry else carries) for c, carry in parts]
    if not is_found and isinstance(key, SDF):
        yield key


def as_key(shape: SDF, key: Any) -> Any:
    """A face's name as that face, and any other key as it is."""
    if not is_face_name(key) or shape.search(key):
        return key
    return face_of(numbering(shape), key)


def numbering(shape: SDF) -> SDF:
    """Return the shape whose faces go by name: the one loaded shape in this, or else itself."""
    files = [node for node in shape.nodes() if node.is_loaded]
    return files[0] if len(files) == 1 else shape


def vertex_numbers(facets: np.ndarray, width: float) -> np.ndarray:
    """Number the facets' corners, alike for those that coincide to within about `width`."""
    points = facets.reshape(-1, facets.shape[2])
    places = np.floor((points - points.min(axis=0)) / width + 0.382).astype(int)
    return kinds(places)[1].reshape(facets.shape[:2])


def _smooth_groups(facets: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Number a mesh's faces by facet. A face ends at an edge, and where a plane meets a curve."""
    dim = facets.shape[1]
    vertices = vertex_numbers(facets, 1e-9 * np.ptp(facets, axis=(0, 1)).max())
    if not (is_whole := (vertices != np.roll(vertices, 1, axis=1)).all(axis=1)).all():
        groups = np.zeros(len(facets), dtype=int)  # a revolution has collapsed facets at its axis
        groups[is_whole] = _smooth_groups(facets[is_whole], normals[is_whole])
        return groups
    sides = np.sort(vertices[:, (np.arange(dim)[:, None] + np.arange(1, dim)) % dim], axis=2)
    pairs, tips = np.divmod(twins(kinds(sides.reshape(-1, dim - 1))[1]), dim)
    angles = np.arccos(dot(*normals[pairs.T]).clip(-1, 1))
    plane = linked(pairs[angles < KINKS[0]], len(facets))
    areas, (a, b) = np.bincount(plane, sx.spans(facets)), plane[pairs.T]
    is_bend = (angles < KINKS[1]) & (a != b)
    lengths = np.ones(len(pairs))
    if dim == 3:
        ends = (facets[pairs[:, 0], (tips[:, 0] + k) % 3] for k in (1, 2))
        lengths = np.linalg.norm(np.subtract(*ends), axis=1)
    a, b = np.append(a[is_bend], b[is_bend]), np.append(b[is_bend], a[is_bend])
    lengths = np.tile(lengths[is_bend], 2)
    logs = np.log(areas + 1e-300)
    excess = np.bincount(a, lengths * (logs[a] - logs[b] - np.log(_WIDER)), len(areas))
    curve = linked(np.column_stack([a, b])[(excess[a] <= 0) & (excess[b] <= 0)], len(areas))
    is_curve = np.bincount(curve)[curve] >= _FEWEST
    groups = np.where(is_curve, curve, len(areas) + np.arange(len(areas)))
    return np.unique(groups, return_inverse=True)[1][plane]
