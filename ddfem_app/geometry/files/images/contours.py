"""The boundary of a field of pixels or voxels."""

from __future__ import annotations

import numpy as np

from ....errors import InputError, show
from ...arrays import norm
from ...shapes.edges import cross
from ...shapes.polyhedron import Polyhedron
from ...shapes.triangles.tangles import untangled
from ..reading import Reading, check, parsing
from . import staircase
from .enlarged import at_original_size
from .levels import Field
from .placement import Placement
from .shades import strips
from .staircase import MARGIN, NORMALS, Ring, smooth_surface

_SOFT = 0.05  # a boundary with a larger share of shaded pixels tells where it is within them
_PEN = 5.0  # pixels: a wall no thicker than this, or than a hundredth of its size, may be a line
_CLEAR = 1e-4  # of a pixel; a contour through a pixel's centre would touch itself


def loops_of(field: Field, reading: Reading) -> list[np.ndarray]:
    """In pixels, from the lower left corner."""
    field, inside = _to_contour(field)
    width = inside.shape[1]
    place = lambda pixel: np.stack(np.divmod(pixel, width)[::-1], axis=-1) - MARGIN

    def lean(block: np.ndarray) -> np.ndarray:
        heights = _heights(field, place(block))
        is_even = np.ptp(heights[[0, 3]], axis=0) + np.ptp(heights[[1, 2]], axis=0) == 0
        is_even &= heights[0] - heights[1] >= 0.99 * field.contrast
        return np.where(is_even, 0, heights.sum(axis=0))

    found = staircase.traced(inside, lean)
    ring, pixel, normal = Ring(found.sizes), place(found.pixel), NORMALS[found.side]
    share, is_soft, is_edge = _crossings(field, pixel, normal)
    if reading.threshold is None and field.level and not is_edge.all():
        _note_fading(field, pixel[~is_edge], normal[~is_edge], reading)
    softs, all_ = (np.bincount(ring.loop, marks) for marks in (is_soft, ~is_edge))
    # A small loop may lack shaded pixels by chance.
    is_hard = (softs <= _SOFT * all_) & ((softs.sum() <= 0.2 * all_.sum()) | (all_ > 40))
    is_hard |= field.is_resampled
    points = pixel + 0.5 + np.where(is_hard[ring.loop], 0.5, share)[:, None] * normal
    is_kept = np.abs(np.bincount(ring.loop, cross(points, points[ring.after]))) > 4
    is_kept &= found.sizes > 6  # however bright its one or two pixels are
    is_kept |= field.edges is not None  # an original pixel is many of the image's
    if not is_kept.any():
        raise InputError("it holds nothing but specks; check the threshold")
    if specks := np.count_nonzero(~is_kept):
        reading.notes.append(f"{specks} specks of two pixels or less were skipped")
    # Between the middles of two cracks, a corner of the picture would be cut off.
    is_corner = is_edge & is_edge[ring.after] & (found.side != found.side[ring.after])
    is_corner &= ~is_hard[ring.loop]
    points[is_corner] = (pixel + 0.5 + (normal + normal[ring.after]) / 2)[is_corner]
    is_needed = np.ones(len(points), bool)
    if (hard := (is_hard & is_kept)[ring.loop]).any():
        steps = Ring(found.sizes[is_hard & is_kept])
        points[hard] = curve = _smooth(points[hard], found.side[hard], is_edge[hard], steps, field)
        is_needed[hard] = np.abs(cross(curve - curve[steps.before], curve[steps.after] - curve)) > 0
    loops = np.split(
        field.in_image(points[is_needed]), np.bincount(ring.loop[is_needed]).cumsum()[:-1]
    )
    return [loop for loop, keep in zip(loops, is_kept, strict=True) if keep]


def _to_contour(field: Field) -> tuple[Field, np.ndarray]:
    """The field at its original size, and its inside pixels with a margin."""
    inside = np.pad(field.inside(), MARGIN)
    count = sum(int(np.count_nonzero(np.diff(inside, axis=axis))) for axis in range(inside.ndim))
    check(*(("elements", count) if inside.ndim == 2 else ("triangles", 2 * count)))
    original = at_original_size(field, inside[(slice(MARGIN, -MARGIN),) * inside.ndim])
    return original, inside if original is field else np.pad(original.inside(), MARGIN)


def _heights(field: Field, pixel: np.ndarray) -> np.ndarray:
    """Above the level, towards the inside, at rows (x, y) or (x, y, z)."""
    index = np.moveaxis(pixel[..., ::-1].clip(0, np.subtract(field.values.shape, 1)), -1, 0)
    return (field.values[*index].astype(float) - field.level) * (2 * field.is_light_inside - 1)


def _crossings(
    field: Field, pixel: np.ndarray, normal: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each crack: how far out the level lies, if it is shaded, and if the image ends there."""
    deep, near, far, beyond = (_heights(field, pixel + k * normal) for k in (-1, 0, 1, 2))
    is_edge = ((pixel + normal < 0) | (pixel + normal >= field.values.shape[::-1])).any(axis=1)
    jump = np.where(is_edge, 1, near - far)
    is_soft = (jump < 0.75 * field.contrast) & ((deep != near) | (far != beyond)) & ~is_edge
    return np.where(is_edge, 0.5, near / jump).clip(_CLEAR, 1 - _CLEAR), is_soft, is_edge


def _note_fading(field: Field, pixel: np.ndarray, normal: np.ndarray, reading: Reading) -> None:
    """Where a fill or the lighting passes the level gradually, the contour follows no edge."""
    near, far = (_heights(field, pixel + k * normal) for k in (0, 1))
    sides = [_heights(field, pixel + k * normal[:, ::-1]) for k in (-1, 1)]
    slope = np.maximum(near - far, np.abs(sides[0] - sides[1]) / 2)
    if (is_flat := slope < np.percentile(slope, 75) / 8).mean() > 0.03:
        reading.notes.append(
            f"{is_flat.mean():.0%} of the boundary follows no edge, as near pixel "
            f"{show(field.in_image(pixel[is_flat])[0])}, since the shade changes gradually there; "
            "check it, and give threshold= (--threshold)"
        )


def _smooth(
    middles: np.ndarray, side: np.ndarray, is_edge: np.ndarray, ring: Ring, field: Field
) -> np.ndarray:
    """A vertex after each crack. Each stays among its own four pixels, so no two edges cross."""
    size = np.array(field.values.shape[::-1])
    is_corner = staircase.corners(middles, side, ring)
    is_corner |= is_edge | is_edge[ring.after]
    before, after = staircase.neighbours(is_corner, ring)
    points, ahead = staircase.smoothed(middles, side, before, after), NORMALS[(side + 1) % 4]
    normals = staircase.tangents(points, before, after, ahead)[:, ::-1] * [1, -1]
    grid, vertex = middles + ahead / 2, np.column_stack([ring.before, np.arange(len(side))])
    shift = staircase.meeting(grid, vertex, middles, points, normals)
    shift[np.abs(shift) < 1e-9] = 0
    # Two loops that pass one corner each keep to the pixel that they turn around.
    _, same, counts = np.unique(grid @ [1, size[0] + 1], return_inverse=True, return_counts=True)
    twice = counts[same] > 1
    inwards = (ahead[ring.after] - ahead)[twice]
    shift[twice] = inwards * (shift[twice] * inwards).clip(0.02)
    return np.where((grid == 0) | (grid == size), grid, grid + shift)


def note_lines(loops: list[np.ndarray], counts: np.ndarray, reading: Reading) -> None:
    """Outlines with no fill, axes and borders, in an image with `counts` pixels along x and y."""
    ring, points = Ring(np.array([len(loop) for loop in loops])), np.vstack(loops)
    areas = np.bincount(ring.loop, cross(points, points[ring.after])) / 2
    if areas.min() > 0:
        return
    rim, lengths = areas.argmax(), np.bincount(ring.loop, norm(points[ring.after] - points))
    walls = (2 * areas.sum() / lengths.sum(), (areas[rim] + areas.min()) / lengths[rim])
    if min(walls) < min(max(_PEN, 0.01 * areas[rim] ** 0.5), 0.05 * areas[rim] ** 0.5):
        reading.notes.append(
            f"its outermost line, about {min(walls):.1f} pixels wide, was read as a thin wall; "
            "fill it if it is the part's outline, crop it off if it is a frame or axes, "
            "or give inside= (--inside) to confirm"
        )
    if np.minimum(loops[rim], counts - loops[rim]).min(axis=1).max() < 2.6 and (counts > 40).all():
        reading.notes.append(
            "a border of a pixel or two was taken for the background, and all within it for a "
            "plate with holes; crop the border off, or give inside= (--inside) to confirm"
        )


def surface_of(field: Field, placement: Placement) -> Polyhedron:
    """The steps of a mask are smoothed, and shaded voxels are contoured by marching cubes."""
    field, inside = _to_contour(field)
    softs = total = 0
    for axis, normal in zip((2, 1, 0), np.eye(3, dtype=int), strict=True):
        before = np.argwhere(np.diff(inside, axis=axis))
        is_out = ~inside[*before.T, None]
        pixel = before[:, ::-1] - MARGIN + is_out * normal
        _, is_soft, is_edge = _crossings(field, pixel, np.where(is_out, -normal, normal))
        softs, total = softs + int(is_soft.sum()), total + int((~is_edge).sum())
    order = [0, 1, 2] if np.linalg.det(placement.steps) > 0 else [2, 1, 0]
    if softs <= _SOFT * total:
        points, cells = untangled(*smooth_surface(inside))[0]  # smoothing may fold a few triangles
        return Polyhedron._closed(placement.in_space(field.in_image(points)), cells.take(order, 1))
    del inside
    from skimage.measure import marching_cubes

    with parsing("stack", "skimage"):
        points, cells, *_ = marching_cubes(_padded(field), 0.0)
    points = field.in_image(points[:, ::-1].astype(float) - 0.5)
    return Polyhedron(placement.in_space(points), cells.take(order, 1))


def _padded(field: Field) -> np.ndarray:
    """Positive inside. Mirrored with the other sign, the border puts the contour on the edge."""
    values, sign = field.values, 1 if field.is_light_inside else -1
    padded = np.zeros(np.add(values.shape, 2), np.float32)
    for rows in strips(values.shape):
        heights = (values[rows].astype(float) - field.level) / field.contrast
        heights = np.where(heights > 0, heights.clip(_CLEAR, 1e6), heights.clip(-1e6, -_CLEAR))
        padded[1:-1, 1:-1, 1:-1][rows] = sign * heights
    for axis in range(3):
        layers = np.moveaxis(padded, axis, 0)
        layers[[0, -1]] = -np.abs(layers[[1, -2]])
    return padded
