"""A shape inside a box as numbers: the true boundary, without seams, and with its corners."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, floats, show
from ..symbolic import CHUNK
from .arrays import dot, norm, search_tree
from .distance import Distance
from .lattice import Lattice, corners
from .shapes.booleans import Intersection
from .shapes.sdf import SDF
from .summary import GeometrySummary, summarise

if TYPE_CHECKING:
    from scipy.spatial import KDTree

FAR = 1e30
"""The distance to a boundary that does not matter."""

_PARALLEL = 0.97  # faces whose normals are within 14° of opposite form no corner
_BLUNT = 0.55  # nor do those within 57° of each other: one's band would run on under the other
_BATCH = 2_000_000  # points times faces held at once


class Region:
    """Distances to the real boundary of a shape.

    The zero level of a combined `sdf` also runs along seams, where shapes only touch, and along
    faces that lie on the box's walls. Neither is a diffuse boundary. Near one, distances are
    measured to samples of the real boundary instead, `resolution` apart. Nothing is corrected
    further than `reach` from the zero level.
    """

    def __init__(
        self, shape: SDF | GeometrySummary, resolution: float, reach: float = np.inf
    ) -> None:
        self.summary = summarise(shape) if isinstance(shape, SDF) else shape
        self.shape, self.dim = self.summary.shape, self.summary.dim
        self.bounds, self.box = self.summary.bounds, self.summary.box
        self.resolution, self.reach = resolution, reach
        rounding = 1e-14 * float(np.abs(self.bounds).max())
        self._nudge = rounding  # lets `where=x[0] <= 0` hold on the face x = 0
        self._touch = max(1e-4 * resolution, 100 * rounding)  # a narrower gap is a seam
        # Measuring from a hair to one side keeps rounding from picking among equally near faces.
        self._hair = 1e-7 * resolution * np.array([1.0, 0.618, 0.236])[: self.dim]
        faces = self.shape.faces()
        measured = [
            (face, self.summary.distance if face is self.shape else Distance(face, self.dim))
            for face in faces
        ]
        kept = [(face, distance) for face, distance in measured if not self._holds_box(distance)]
        self._faces = [distance for _, distance in kept]
        self._whole = self.summary.distance
        if 0 < len(kept) < len(faces):
            self._whole = Distance(Intersection(*(face for face, _ in kept)), self.dim)

    def distance(self, points: np.ndarray) -> np.ndarray:
        """The signed distance r."""
        return self.nearest(points)[0]

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The signed distance r and the normal n."""
        r, n = self._untied(self._whole, points)
        self._mend(points, r, n)
        return r, n

    def beyond(self, points: np.ndarray) -> np.ndarray:
        """Return the signed distance, with the box's walls as boundary too."""
        return self._walled(self.distance(points), points)

    def unbroken(self, points: np.ndarray) -> np.ndarray:
        """Return `beyond` with seams as boundary too. It does not jump at a face on a wall."""
        return self._walled(self.summary.distance(points)[0], points)

    def _walled(self, r: np.ndarray, points: np.ndarray) -> np.ndarray:
        if self.box is None:
            return r
        return np.maximum(r, np.maximum(self.box[0] - points, points - self.box[1]).max(axis=1))

    def points_inside(self, given: ArrayLike, slack: float) -> np.ndarray:
        """A user's point or points as an array, refused if more than `slack` outside."""
        points = floats(given)
        if self.shape._is_line and points.shape[-1:] in ((), (1,)):
            points = np.insert(np.atleast_1d(points), 1, self.bounds[1][1] / 2, axis=-1)
        if points.shape[-1:] != (self.dim,) or not np.isfinite(points).all():
            count = "one finite number" if self.shape._is_line else f"{self.dim} finite numbers"
            raise InputError(f"a point here is {count}, not {given!r:.80}")
        rows = points.reshape(-1, self.dim)
        r = self.beyond(rows)
        if (r > slack).any():
            raise InputError(
                f"the point {show(rows[r.argmax()])} lies {r.max():.3g} outside the shape; "
                "choose one inside it or on its boundary"
            )
        return points

    def pulled_in(self, points: np.ndarray, depth: float, beyond: float = 0.0) -> np.ndarray:
        """The points, with those further out than `beyond` moved to `depth` inside the boundary."""
        points, outside = points.copy(), np.arange(len(points))
        for limit in (beyond, *[0.0] * 8):  # past a corner, a step reaches only one of the faces
            r, n = self.nearest(points[outside])
            outside, r, n = outside[r > limit], r[r > limit], n[r > limit]
            points[outside] -= (r + depth)[:, None] * n
        return points

    def nearest_table(self, points: np.ndarray) -> np.ndarray:
        """r, n and the nearest point side by side. That point is inside despite rounding."""
        r, n = self.nearest(points)
        feet = points - (r + self._nudge)[:, None] * n
        feet[r > 0] = self.pulled_in(feet[r > 0], self._nudge)
        return np.column_stack([r, n, feet])

    def _untied(self, distance: Distance, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        r, n = distance(points + self._hair)
        return r - n @ self._hair, n

    def mitred_distance(self, points: np.ndarray) -> np.ndarray:
        """The distance to the nearest face. Outside a corner it is less than r."""
        if self._needs_mending:
            return self.face_table(points, meeting=False)[:, 0]
        faces, r = self._faces or [self._whole], np.empty(len(points))
        for part in (slice(start, start + CHUNK) for start in range(0, len(points), CHUNK)):
            r[part] = functools.reduce(np.maximum, (face(points[part])[0] for face in faces))
        return r

    @property
    def _needs_mending(self) -> bool:
        return not (self.shape.is_seamless and self.box is None) and len(self._zero_level[2]) > 0

    def face_table(self, points: np.ndarray, meeting: bool = True) -> np.ndarray:
        """r, n, point and anchor of the nearest face, then of the face that meets it.

        Where no face meets it within reach, the second has r = −FAR.
        """
        table = np.empty((len(points), 2, 1 + 3 * self.dim))
        batch = _BATCH // max(len(self._faces), 16)
        for start in range(0, len(points), batch):
            self._fill(points[start : start + batch], table[start : start + batch], meeting)
        return table.reshape(len(points), 2 + 6 * self.dim)

    def _fill(self, points: np.ndarray, table: np.ndarray, meeting: bool) -> None:
        measured = [self._untied(face, points) for face in self._faces or [self._whole]]
        all_r, all_n = (np.array(column) for column in zip(*measured, strict=True))
        each = np.arange(len(points))
        bias = all_n @ self._hair
        first = (all_r + bias).argmax(axis=0)
        r, n = all_r[first, each], all_n[first, each]
        mended = self._mend(points, r, n)
        foot = points - r[:, None] * n
        table[:] = np.column_stack([r, n, foot - self._nudge * n, foot + self._nudge * n])[:, None]
        table[:, 1, 0] = -FAR
        if len(measured) == 1 or not meeting:
            return
        cosines = dot(all_n, n)
        all_r[(cosines > _BLUNT) | (cosines < -_PARALLEL)] = -FAR
        all_r[:, mended] = -FAR
        second = (all_r + bias).argmax(axis=0)
        near = np.flatnonzero(all_r[second, each] > -min(self.reach, FAR / 2))
        nearest, other = (r[near], n[near]), (all_r[second[near], near], all_n[second[near], near])
        rows = [self._clamped(points[near], *two) for two in ((nearest, other), (other, nearest))]
        real = self._classify(rows[1][:, -self.dim :], other[1], self.resolution / 20)[0]
        table[near[real]] = np.stack(rows, axis=1)[real]

    def _clamped(self, points: np.ndarray, face: tuple, other: tuple) -> np.ndarray:
        """A row of the table for one face, whose point and anchor stay behind the other face."""
        (r, n), (other_r, other_n) = face, other
        cosine = dot(n, other_n)
        back = (other_n - cosine[:, None] * n) / (1 - cosine**2)[:, None]
        foot, past = points - r[:, None] * n, other_r - r * cosine
        point = foot - np.maximum(past + self._nudge, 0)[:, None] * back - self._nudge * n
        anchor = foot - np.maximum(past + self.resolution / 2, 0)[:, None] * back
        return np.column_stack([r, n, point, anchor + self._nudge * n])

    def _holds_box(self, face: Distance) -> bool:
        """Whether a face is a plane on or beyond the box's walls."""
        if self.box is None:
            return False
        lower, upper = self.box
        fractions = np.vstack([corners(self.dim), np.full(self.dim, 0.43)])
        r, n = face(lower + fractions * (upper - lower))
        return bool((r <= self._touch).all() and np.allclose(n, n[0]))

    def _on_wall(self, points: np.ndarray, n: np.ndarray) -> np.ndarray:
        """Whether boundary points lie on or beyond a wall, and face the same way as it."""
        if self.box is None:
            return np.zeros(len(points), dtype=bool)
        low = (points <= self.box[0] + self._touch) & (n < 0)
        high = (points >= self.box[1] - self._touch) & (n > 0)
        return np.asarray(norm(n * (low | high)) > 0.9)  # in a corner, several walls share n

    def _classify(
        self, feet: np.ndarray, n: np.ndarray, step: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For points on a zero level: on the real boundary? on a seam or wall? inside?

        A point that is neither lies where a face runs on past a corner.
        """
        ahead, slope, ahead_n = self._whole.level(feet + step * n)
        behind, _, behind_n = self._whole.level(feet - step * n)
        wall = self._on_wall(feet, n)
        crosses = (ahead > 0) & (behind < 0)
        opposed = np.minimum(dot(ahead_n, n), dot(behind_n, n)) < -0.5
        seam = opposed & ~crosses & (np.abs(ahead) <= 2 * step * slope)
        return crosses & ~wall, wall | seam, behind < 0

    @functools.cached_property
    def _zero_level(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Real boundary points, their normals, and points on the false parts of the zero level."""
        lattice = Lattice.around(*self.bounds, self.resolution)
        centres = lattice.position(lattice.cubes(lambda p: self._whole(p)[0], 0, 0) + 0.5)
        if self.shape._is_line:  # its strip is thinner than a cube
            centres[:, 1] = self.bounds[1][1] / 2
        r, n = self._whole(centres)
        feet = centres - r[:, None] * n
        real, false, _ = self._classify(feet, n, self._touch)
        if self.box is not None:
            real &= ((feet >= self.box[0]) & (feet <= self.box[1])).all(axis=1)
        return feet[real], n[real], feet[false]

    @property
    def cloud(self) -> tuple[np.ndarray, np.ndarray]:
        """Points all over the real boundary, and the normals there."""
        return self._zero_level[:2]

    @functools.cached_property
    def _tree(self) -> KDTree:
        return search_tree(self.cloud[0])

    @functools.cached_property
    def _false_tree(self) -> KDTree:
        return search_tree(self._zero_level[2])

    def _may_be_false(self, feet: np.ndarray, n: np.ndarray) -> np.ndarray:
        """A quick test that spares most points of the zero level from `_classify`."""
        gaps = self._false_tree.query(feet, distance_upper_bound=2 * self.resolution)[0]
        beyond = np.maximum(self.bounds[0] - feet, feet - self.bounds[1])
        unsampled = (beyond > self._touch).any(axis=1)
        return np.isfinite(gaps) | unsampled | self._on_wall(feet, n)

    def _mend(self, points: np.ndarray, r: np.ndarray, n: np.ndarray) -> np.ndarray:
        """Correct r and n in place where they lead to a seam or a wall; returns those points."""
        if not self._needs_mending:
            return np.empty(0, dtype=int)
        near = np.flatnonzero(np.abs(r) < self.reach)
        feet = points[near] - r[near, None] * n[near]
        doubtful = self._may_be_false(feet, n[near])
        near = near[doubtful]
        _, false, inside = self._classify(feet[doubtful], n[near], self._touch)
        wrong = near[false]
        is_inside = np.where(np.abs(r[wrong]) > self._touch, r[wrong] < 0, inside[false])
        sign = np.where(is_inside, -1, 1)
        if not len(self.cloud[0]):  # the shape fills the box, to its corners
            sign[np.abs(r[wrong]) <= self._touch] = -1
            r[wrong] = sign * norm(self.bounds[1] - self.bounds[0])
            return wrong
        length, index = self._tree.query(points[wrong])
        offset, normal = points[wrong] - self.cloud[0][index], self.cloud[1][index]
        height = dot(offset, normal)
        # Above a sample its tangent plane is the better guide; past a corner, the point is.
        above = (length**2 - height**2 <= self.resolution**2) & (height * sign >= -self._touch)
        r[wrong] = np.where(above, height, sign * length)
        n[wrong] = normal
        n[wrong[~above]] = offset[~above] / r[wrong[~above], None]
        return wrong

    @functools.cached_property
    def has_flush_face(self) -> bool:
        """Whether some of the shape's boundary may lie on a wall of the box."""
        return self.box is not None and bool(
            (np.abs(np.subtract(self.shape._limits(self.dim), self.box)) <= self._touch).any()
            or len(self._zero_level[2]) > 0
            or self._whole is not self.summary.distance
        )

    def flush_table(self, points: np.ndarray) -> np.ndarray:
        """For points on a wall: 1 where the wall is also the shape's boundary, then an anchor."""
        assert self.box is not None
        lower, upper = self.box
        outward = 1.0 * (points >= upper - self._touch) - (points <= lower + self._touch)
        r, n = self.nearest(points)
        # The band beyond the face's rim follows the face, so step back along the wall into it.
        along = np.where(outward == 0, n, 0.0)
        step = np.maximum(r + self.resolution / 2, 0) / np.maximum(dot(along, along), 0.01)
        anchor = points - step[:, None] * along
        level, slope, _ = self.summary.distance.level(anchor)
        flush = (np.abs(level / slope) <= self._touch) & outward.any(axis=1)
        return np.column_stack([flush, anchor + self._nudge * outward])
