"""The choice between SharpDDM's two kinds of cut cells: simplices, or boxes with splines."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

from .. import threads
from ..errors import SolveError, unknown
from ..problems.snapshot import ProblemSnapshot
from .adaptivity.loop import OutOfMemory
from .grid import MeshSpec
from .grid.boxes import BoxMeshSpec, NotOnBoxes
from .grid.boxes.surface import has_own_triangles
from .grid.cuts import CutMeshSpec
from .setup import Options, Setup

CELLS = ("boxes", "simplices")

TIGHTEST = 2e-3
"""Below this tolerance, cubic elements on simplices are the sooner."""

_DEFAULT_H = 0.8  # of the simplices' own, for about the same error


def cells_name(name: str | None) -> str | None:
    """`name` as `CELLS` spells it."""
    if name is not None and str(name).lower() not in CELLS:
        raise unknown("kind of cells", name, CELLS)
    return name and name.lower()


def _obstacle(snapshot: ProblemSnapshot, spec: MeshSpec, options: Options) -> str | None:
    """What boxes cannot serve of this problem, if anything."""
    obstacles = {
        "a method other than SharpDDM": not isinstance(spec, CutMeshSpec),
        "the Dune engine": options.engine != "embedded",
        "order 1": spec.order == 1,
        "a flow, or lower_order": bool(snapshot.equation.lower_order),
        "a nearly incompressible solid": bool(snapshot.family.advice(2)),
        "a shape that moves": bool(snapshot.summary.pose),
        "shock capturing": bool(snapshot.equation.shock_capturing),
        snapshot.equation.places.stated: bool(snapshot.equation.places),
    }
    return next((name for name, is_there in obstacles.items() if is_there), None)


def on_boxes(snapshot: ProblemSnapshot, spec: MeshSpec, options: Options) -> BoxMeshSpec:
    """The boxes that a user has asked for, in place of this grid."""
    if obstacle := _obstacle(snapshot, spec, options):
        raise NotOnBoxes.of(obstacle)
    assert isinstance(spec, CutMeshSpec)
    boxes = BoxMeshSpec.like(spec, options.h or _DEFAULT_H * spec.h)
    boxes = replace(boxes, refine=options.refine)
    return boxes.with_marks(boxes.as_marks())


def takes_boxes(setup: Setup, options: Options, tolerance: float) -> bool:
    """Whether a solve to this tolerance is on boxes. Unasked, it is where they are the sooner."""
    if options.cells:
        return options.cells == "boxes"
    spec, snapshot = setup.spec, setup.snapshot
    if _obstacle(snapshot, spec, options) or options.order or not options.leaves_grid_open:
        return False
    assert isinstance(spec, CutMeshSpec)
    is_plain = "F_c" not in snapshot.equation.terms and snapshot.problem.stretch is None
    is_plain = (
        is_plain and spec.region.dim == 3 and not (spec.materials or snapshot.summary.periodic)
    )
    return is_plain and tolerance >= TIGHTEST and has_own_triangles(spec.cutters)


@contextlib.contextmanager
def falling_back(options: Options) -> Iterator[None]:
    """A block that solves on boxes. If it cannot, and they were not asked for, it ends quietly."""
    try:
        with threads.alone():  # its products of matrices are small
            yield
    except (NotOnBoxes, SolveError) as failure:
        if (
            options.cells
            or isinstance(failure, OutOfMemory)
            or getattr(failure, "limit_load", None)
        ):
            raise
