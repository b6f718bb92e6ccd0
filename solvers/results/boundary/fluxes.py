"""What passes through a part of the boundary, and integrals over one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from ufl.classes import Coefficient

from ....conditions import key_name
from ....errors import InputError
from ....geometry import SDF
from ....symbolic import Expr, coordinate, evaluate, rows, space, vector, zero
from ...algebra.system import System
from ...engines.engine import Assembler
from ...forms.batches import Moment
from ...forms.form import WeakForm
from ...forms.measure import Measure
from ...forms.surface import BoundaryQuadrature, CutBoundary, boundary_quadrature
from ...grid import EmbeddedDiscretisation
from ...grid.cuts import CutDiscretisation
from .keys import Asked


def _chosen(rim: BoundaryQuadrature, asked: Asked) -> np.ndarray:
    return rim.at_middles([vector(asked.exactly())])[0].max(axis=1, initial=0) > 0.5


def _through(form: WeakForm, asked: Asked, is_exact: bool, is_viscous: bool) -> WeakForm:
    """The form's terms on that part of the boundary."""
    model, state = form.model, (form.t, form.x, form.U, form.DU)
    share = (lambda side: asked.exactly()) if is_exact else asked.in_band
    forces = model.boundary_forces(*state)
    if is_viscous:
        rest = -model.sources["F_c"](*state) - (model.gathered or (lambda *_: zero(form.m)))(*state)
    else:
        rest = model.swept(*state) if model.swept else zero(form.m)
    forces[0] = forces[0][0], forces[0][1] + rest
    source = sum((rows(share(side), force) for side, force in forces), zero(form.m))
    walls = form.part({"F_v": [1.0] * form.m}) if is_viscous else form
    on_walls = lambda wall: rows(asked.on_wall(wall, form.x), walls.wall_flux(wall))
    return form.with_terms(source, on_walls=on_walls)


def inflow(
    form: WeakForm,
    assembler: Assembler,
    values: np.ndarray,
    t: float,
    asked: Asked,
    is_viscous: bool = False,
) -> np.ndarray:
    """∮ (F_v − F_c)·n, as the sum of the equations' own boundary terms. So all of them balance.

    If it `is_viscous`, it is ∮ F_v·n alone. For a material that has no condition on its boundary,
    it is what enters from the other materials.
    """
    embedding = assembler.embedding
    if embedding.spec.region.summary.periodic and not asked.walls:
        rim = boundary_quadrature(embedding, form)
        chosen = _chosen(rim, asked)
        anywhere, outside = embedding.space.ranks.sum(
            np.array([chosen.sum(), chosen[rim.is_open].sum()])
        )
        if anywhere and not outside:
            raise InputError(
                "that key lies on a periodic wall; ask for the wall by its number: 1 and 2 along "
                "x, 3 and 4 along y, 5 and 6 along z"
            )
    make = lambda: _through(form, asked, embedding.spec.band.traits.is_exact, is_viscous)
    part = form.kept(("through", is_viscous, *asked.identity), make)
    spread = System(part, assembler)
    spread.moment, sharing = Moment(t, t), spread.sharing
    total = -sharing.total(spread.residual(values.ravel()).reshape(values.shape))
    # Where a wall holds a node, or repeats, the flux is what the node's equation lacks.
    held, holders = np.zeros((2, *values.shape))
    for hold in spread.holds:
        on_wall = lambda x, wall=hold.wall: vector(asked.on_wall(wall, x))
        weights = evaluate(on_wall, hold.centres, embedding.spec.region)
        np.add.at(held, (hold.nodes, hold.rows), weights[np.arange(len(weights)), hold.rows] > 0.5)
        np.add.at(holders, (hold.nodes, hold.rows), 1)
    held = sharing.whole(held) / sharing.whole(holders).clip(min=1)
    spec, nodes = embedding.spec, embedding.space.nodes
    for axis, end in (divmod(wall - 1, 2) for wall in asked.walls):
        if axis in spec.region.summary.periodic:
            place = (spec.lattice.lower, spec.lattice.upper)[end][axis]
            held += (np.abs(nodes[:, [axis]] - place) < 1e-9 * spec.h) & (holders == 0)
    held[:, list(embedding.space.constraints)] = 0.0
    if sharing.ranks.max(held.max()):
        whole = System(form, assembler)
        whole.moment = spread.moment
        lacks = whole.own_residual(values.ravel()).reshape(values.shape)
        total += sharing.ranks.sum((held * lacks).sum(axis=0))
    if inner := _inner_materials(form, embedding, asked, is_zero=not total.any()):
        terms = form.part({"F_v": [1.0] * form.m}) if is_viscous else form
        total += _through_joints(terms, assembler, values, t, inner)
    return total


def _inner_materials(
    form: WeakForm, embedding: EmbeddedDiscretisation, asked: Asked, is_zero: bool
) -> set[int]:
    """The materials within those asked parts whose boundary has no condition. Collective.

    If the flux `is_zero`, a part that has no boundary and is no material is refused.
    """
    found: set[int] = set()
    summary, ranks = embedding.spec.region.summary, embedding.space.ranks
    for key, alone in asked.parts if summary.choices or (is_zero and not summary.pose) else ():
        rim = boundary_quadrature(embedding, form)
        chosen = _chosen(rim, alone)
        counts = np.array([chosen.sum(), (chosen & rim.claims().any(axis=1)).sum()])
        has_boundary, has_condition = ranks.sum(counts) > 0
        materials = set() if has_condition else _materials_in(key, embedding)
        if is_zero and not materials and not has_boundary:
            raise InputError(
                f"{key_name(key)} has no part of the boundary; for the flux out of an inner part, "
                "make it a key of a Piecewise, and use SharpDDM"
            )
        found |= materials
    return found


def _materials_in(key: SDF | str, embedding: EmbeddedDiscretisation) -> set[int]:
    """Those that make up a part of the shape; none unless a Piecewise has it as a key."""
    spec, shape = embedding.spec, embedding.spec.region.shape
    nodes_of = lambda other: [node for node in shape.nodes() if other is node or other == node.name]
    places = [
        (choice, label)
        for choice in spec.region.summary.choices
        for label, other in enumerate(choice.keys, 1)
        if nodes_of(other) == nodes_of(key)
    ]
    if not places or not isinstance(embedding, CutDiscretisation) or spec.materials is None:
        return set()
    (choice, label), numbers = places[0], np.arange(len(spec.materials.all))
    # A later key overrides this one, so its materials are placed by their boundaries.
    skin, lowest, highest = embedding.cut_cells.facets, *np.zeros((2, len(numbers)))
    levels = choice.levels(skin.middles(embedding.cutter)[0])[:, label - 1]
    np.minimum.at(lowest, embedding.grid.material_ids[skin.cells], levels)
    np.maximum.at(highest, embedding.grid.material_ids[skin.cells], levels)
    reaches_in, reaches_out = embedding.space.ranks.max(np.array([-lowest, highest])) > (
        embedding.cutter.touch
    )
    labels = spec.materials.labels(choice, numbers)
    assert labels is not None
    if ((labels > label) & reaches_in & reaches_out).any():
        raise InputError(
            f"a later key of the Piecewise lies partly within {key_name(key)}, so no joint runs "
            "all around it; put it last"
        )
    return set(numbers[(labels == label) | (labels > label) & ~reaches_out].tolist())


def _through_joints(
    form: WeakForm, assembler: Assembler, values: np.ndarray, t: float, inner: set[int]
) -> np.ndarray:
    """What enters these materials: the joints' terms, tested with 1 in them and 0 in the others."""
    system, space = System(form, assembler, has_ghost=False), assembler.embedding.space
    system.moment = Moment(t, t)
    joints = system.without([batch for batch in system.batches if not batch.integrand.sides_of])
    if joints is None:
        return np.zeros(form.m)
    residual = joints.own_residual(values.ravel()).reshape(values.shape)
    return -space.ranks.sum(residual[np.isin(space.material_ids, list(inner))].sum(axis=0))


def boundary_integral(
    form: WeakForm,
    measure: Measure,
    values: np.ndarray,
    gradients: Callable[[np.ndarray], np.ndarray],
    density: Callable[..., Expr],
    asked: Asked,
) -> Any:
    """Of `density(x, U, DU, n)`. With a band, DU comes from `gradients`, which recovers it."""
    rim, own, dim = boundary_quadrature(measure.embedding, form), measure.space, form.dim
    chosen = _chosen(rim, asked)
    if not own.ranks.sum(chosen.sum()):
        raise InputError("that key has no part of the boundary; it is hidden or outside the box")
    shapes = (form.m,), (form.m, dim), (dim,)
    symbols = [coordinate(dim), *(Coefficient(space(dim, shape)) for shape in shapes)]
    program = measure.program(density(*symbols), symbols)
    cloud, normals = rim.quadrature(chosen, own.order + 1)
    x, material_ids = cloud.points, None
    if isinstance(rim, CutBoundary):
        local, material_ids = (
            own.grid.local(cloud.cells, x)[:, None],
            own.grid.material_ids[cloud.cells],
        )
        U, DU = (a[:, 0] for a in own.in_cells(values, cloud.cells, local))
    else:
        U, DU = own.at_points(values, x)[0], np.zeros((len(x), form.m, dim))
        if symbols[2] in program.needs:
            DU = gradients(x)
    total = np.tensordot(
        cloud.weights, program(x, U, DU, normals, material_ids=material_ids), axes=1
    )
    return own.ranks.sum(total) if isinstance(rim, CutBoundary) else total
