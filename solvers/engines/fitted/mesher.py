"""Meshes a shape with Gmsh. In 2D the mesh keeps the lattice's cells away from the boundary."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import locale
import math
import os
import signal
from collections.abc import Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from ....errors import DDFEMError, InputError, SolveError
from ....geometry import SDF, Extrusion
from ....geometry.arrays import compacted, norm, search_tree
from ....geometry.bounds import Bounds
from ....geometry.lattice import Lattice
from ....geometry.region import Region
from ....geometry.summary import summarise
from ...grid import MeshSpec
from .solids import Builder

PER_TURN = {2: 48, 3: 24}
"""The fewest edges around a full circle."""

_VARIABLES = ("PATH", "PYTHONPATH")  # it appends its own folder to these
_ACTION_BYTES = 512  # more than any system's struct sigaction


@dataclass(frozen=True)
class Mesh:
    """A simplicial mesh: the coordinates of its points, and each cell's indices into them."""

    points: np.ndarray
    cells: np.ndarray

    @functools.cached_property
    def rim(self) -> Any:
        """A search tree of the centres of the boundary's facets."""
        return search_tree(self.points[_outer_facets(self.cells)].mean(axis=1))


def _outer_facets(cells: np.ndarray) -> np.ndarray:
    facets = np.vstack([np.delete(cells, k, axis=1) for k in range(cells.shape[1])])
    facets, counts = np.unique(np.sort(facets, axis=1), axis=0, return_counts=True)
    return facets[counts == 1]


def require_gmsh() -> ModuleType:
    """Import Gmsh, or raise an error that says how to install it."""
    try:
        with process_kept():
            import gmsh
    except (ImportError, OSError) as error:
        raise InputError(
            f"Fitted needs Gmsh ({error}); run `make fitted` in ddfem-app's folder, "
            "or pip install 'ddfem-app[fitted]'"
        ) from None
    return gmsh


def make_mesh(spec: MeshSpec) -> Mesh:
    """Mesh with edges of `spec.h`, and `spec.finest` on the boundary; an extrusion in layers."""
    region, (lower, upper) = spec.region, spec.region.bounds
    shape = region.shape
    if type(shape) is not Extrusion:
        return _meshed(region, spec.lattice, spec.h, spec.finest)
    box = None if region.box is None else tuple(corner[:2] for corner in region.box)
    base = Region(summarise(shape.shape, box), spec.finest)
    lattice = Lattice(spec.lattice.lower[:2], spec.lattice.upper[:2], spec.lattice.counts[:2])
    layers = math.ceil((upper[2] - lower[2]) / (spec.h * spec.stretch[2]) - 1e-6)
    flat = _meshed(base, lattice, spec.h, spec.finest)
    return _extruded(flat, np.linspace(lower[2], upper[2], layers + 1))


def _extruded(base: Mesh, heights: np.ndarray) -> Mesh:
    """Each prism as three tetrahedra. Neighbours agree, since all cut from the lowest number up."""
    count, low = len(base.points), np.sort(base.cells, axis=1)
    prisms = np.hstack([low, low + count])[:, [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]]]
    cells = prisms.reshape(-1, 4) + count * np.arange(len(heights) - 1)[:, None, None]
    points = np.column_stack([np.tile(base.points, (len(heights), 1)), np.repeat(heights, count)])
    return Mesh(points, cells.reshape(-1, 4))


@contextlib.contextmanager
def _session() -> Iterator[ModuleType]:
    gmsh = require_gmsh()
    if gmsh.isInitialized():
        raise InputError("Fitted needs Gmsh to itself; call gmsh.finalize() first")
    with process_kept():
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield gmsh
    except Exception as error:
        if isinstance(error, DDFEMError) or type(error) is not Exception:  # Gmsh has no class
            raise
        raise SolveError(f"Gmsh cannot mesh the shape: {error}; try another h") from None
    finally:
        with process_kept():
            gmsh.finalize()


def _meshed(region: Region, lattice: Lattice, h: float, finest: float) -> Mesh:
    dim, (lower, upper) = region.dim, region.bounds
    unit = 2.0 ** -round(math.log2((upper - lower).max()))  # OpenCASCADE's tolerances are absolute
    bounds = lower - h, upper + h
    if region.box is not None:
        bounds = np.maximum(bounds[0], region.box[0]), np.minimum(bounds[1], region.box[1])
    core = _core(region, lattice, 0.6 * h + 2 * (h - finest)) if dim == 2 else None
    with _session() as gmsh:
        _describe(gmsh, region.shape, bounds, unit, finest)
        if core is not None:
            _embed(gmsh, unit * core.points, _outer_facets(core.cells))
        gmsh.option.setNumber("Mesh.MeshSizeMax", 1.5 * unit * h if core else unit * h)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", PER_TURN[dim])
        gmsh.model.mesh.generate(dim)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        cell_nodes = gmsh.model.mesh.getElementsByType({2: 2, 3: 4}[dim])[1]
    if not len(cell_nodes):
        raise SolveError("Gmsh made no cells of the shape; try a smaller h")
    order = tags.argsort()
    points = coordinates.reshape(-1, 3)[order, :dim] / unit
    mesh = Mesh(points, np.searchsorted(tags[order], cell_nodes).reshape(-1, dim + 1))
    mesh = mesh if core is None else _with_core(mesh, core, lattice)
    return Mesh(*compacted(mesh.points, mesh.cells))


def _describe(gmsh: ModuleType, shape: SDF, bounds: Bounds, unit: float, finest: float) -> None:
    model, dim = gmsh.model, len(bounds[0])
    bodies = Builder(model.occ, unit, finest).within(shape, bounds)
    if len(bodies) > 1:
        model.occ.fragment(bodies[:1], bodies[1:])  # bodies that touch must share their nodes
    model.occ.synchronize()
    on_boundary = {entity for d in range(dim) for entity in model.getEntities(d)}
    model.mesh.setSizeCallback(
        lambda d, tag, x, y, z, size: min(size, unit * finest) if (d, tag) in on_boundary else size
    )


def _core(region: Region, lattice: Lattice, depth: float) -> Mesh | None:
    """The lattice's triangles that lie this deep inside."""
    index, cells = lattice.simplices(lattice.cubes(region.beyond, -np.inf, -depth))
    points = lattice.position(index)
    least = max(depth, 0.75 * lattice.spacing.max())
    cells = cells[(region.beyond(points)[cells] < -least).all(axis=1)]
    return Mesh(*compacted(points, cells)) if len(cells) else None


def _embed(gmsh: ModuleType, points: np.ndarray, edges: np.ndarray) -> None:
    """Make these edges part of the mesh."""
    model = gmsh.model
    ends = {k: model.occ.addPoint(*points[k], 0) for k in np.unique(edges)}
    lines = np.array([model.occ.addLine(ends[a], ends[b]) for a, b in edges])
    model.occ.synchronize()
    for line in lines:
        model.mesh.setTransfiniteCurve(line, 2)
    surfaces = [tag for _, tag in model.getEntities(2)]
    for tag in surfaces:
        starts = points[edges[:, 0]]
        is_inside = [len(surfaces) == 1 or model.isInside(2, tag, [*p, 0]) > 0 for p in starts]
        model.mesh.embed(1, lines[is_inside].tolist(), 2, tag)


def _with_core(mesh: Mesh, core: Mesh, lattice: Lattice) -> Mesh:
    """The mesh with the core's cells in place of those that Gmsh made there."""

    def triangle(part: Mesh) -> np.ndarray:
        centres = part.points[part.cells].mean(axis=1)
        cube, rest = np.divmod((centres - lattice.lower) / lattice.spacing, 1)
        return 2 * (cube @ [lattice.counts[1], 1]).astype(int) + (rest[:, 0] > rest[:, 1])

    gaps, same = search_tree(core.points).query(mesh.points)
    is_shared = gaps < 1e-6 * norm(lattice.spacing)
    numbers = np.where(is_shared, same, len(core.points) + np.arange(len(gaps)))
    strip = numbers[mesh.cells[~np.isin(triangle(mesh), triangle(core))]]
    return Mesh(np.vstack([core.points, mesh.points]), np.vstack([core.cells, strip]))


@contextlib.contextmanager
def process_kept() -> Iterator[None]:
    """Restore signal handlers, the environment and the locale, which Gmsh's library changes.

    Gmsh resets Ctrl-C and SIGPIPE so that they kill the program. `signal.signal` could only put
    them back in the main thread, so this goes to the C library.
    """
    libc = ctypes.CDLL(None) if os.name == "posix" else None
    actions = {}
    for number in map(int, signal.valid_signals() if libc else ()):
        action = ctypes.create_string_buffer(_ACTION_BYTES)
        if libc and libc.sigaction(number, None, action) == 0:
            actions[number] = action
    usual = locale.setlocale(locale.LC_ALL)
    try:
        yield
    finally:
        for number, action in actions.items():
            libc.sigaction(number, action, None)  # type: ignore[union-attr]
        locale.setlocale(locale.LC_ALL, usual)
        for name in _VARIABLES:
            if name in os.environ:
                os.putenv(name, os.environ[name])
            else:
                os.unsetenv(name)
