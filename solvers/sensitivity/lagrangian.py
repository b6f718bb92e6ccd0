"""A quantity's Lagrangian Q(U) − z · R(U), with the adjoint z that makes it stationary in U."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from ...errors import InputError, quietly
from ...geometry.piecewise import choosing
from ...symbolic import Expr, zero
from ..algebra.steady import Tangent
from ..algebra.system import System
from ..forms.batches import Moment
from ..forms.form import WeakForm
from ..grid.cuts import CutDiscretisation
from ..results.boundary import BoundarySelection, boundary_terms
from ..results.solution import Solution, solution_of
from ..setup import Setup
from .eigenvalues import check_mode, quotient, total
from .pairings import Pairing
from .recording import Quantity, Reading, Recording

_TOLERANCE = 1e-9  # of an iterative solve for the adjoint


class _Transposed(System):
    """A system whose Jacobian is transposed."""

    def linearise(self, U: np.ndarray) -> tuple[np.ndarray, Any]:
        residual, matrix = super().linearise(U)
        return residual, matrix.T.tocsr()


def _checked_setup(solution: Solution) -> Setup:
    setup = solution._setup
    if setup is None or solution._summed or not solution._is_solved:
        raise InputError(
            "a harmonic response, a sum of solutions or changed values have no sensitivities; "
            "take those of a solve or a mode"
        )
    equation = setup.snapshot.equation
    lacking = {
        "a run of a flow, a solid or a shape that moves has": solution._run is False,
        "contact, bolts and plasticity have": equation.has_path or equation.has_contact,
        "a gas, or an equation that may have shocks, has": bool(setup.form.shocks),
    }
    for subject in (subject for subject, holds in lacking.items() if holds):
        raise InputError(f"{subject} no sensitivities; compare two solves")
    if not isinstance(solution._embedding, CutDiscretisation):
        raise InputError(f"{setup.method.name} has no sensitivities; use SharpDDM")
    if solution._origin:
        check_mode(setup, solution._origin, solution._values)
    return setup


class Lagrangian:
    """Its derivatives, with U and z held, are the total derivatives of the quantity. Collective.

    But for arithmetic, it is the sum of the `pairings` and of the `probes`.
    """

    def __init__(self, solution: Solution, quantity: Quantity) -> None:
        self.solution, self.setup = solution, _checked_setup(solution)
        self.recording = Recording(solution, quantity)
        self.state = solution._origin.state if solution._origin else solution._values
        self.time = solution._origin.time if solution._origin else solution.time
        self._moment = Moment(self.time or 0.0, self.time or 0.0, self.state.ravel())
        self.pairings: list[Pairing] = []
        self.probes: list[tuple[np.ndarray, np.ndarray]] = []
        """Points, with a weight for each component there."""
        for number, reading in enumerate(self.recording.readings):
            if (weights := self.recording.weights(number)).any():
                getattr(self, f"_add_{reading.kind}")(reading, weights)
        self.adjoint: Pairing | None = None
        self.is_normalised = False
        """Whether the quantity depends on the mean that a singular problem's U was given."""
        self._reversal, self._by_state = None, (load := self._load())
        if solution._run:
            self._reversal = solution._run.reversal(self.setup, self.state.ravel())
        elif solution._space.ranks.any(load != 0):
            self._solve_adjoint(load)

    def at(self, setups: Sequence[Setup], with_equations: bool = True) -> np.ndarray:
        """Its parts for slightly different problems on the same grid, a row for each.

        They are the quantity with the start of a run, and the equations.
        """
        parts, summed = np.zeros((len(setups), 2)), self.solution._space.sharing.total
        parts[:, 0] = list(map(self._quantity_at, setups))
        if self.adjoint and with_equations:
            forms = (setup.form_at(self.time) for setup in setups)
            parts[:, 1] = [replace(self.adjoint, form=form).value() for form in forms]
        if reversal := self._reversal:
            others = list(map(reversal.stages_of, setups)) if with_equations else []
            for times, terms in reversal.sweep(self._by_state) if others else ():
                for row, stages in zip(parts, others, strict=True):
                    stages.prepare_for(*times)
                    row[1] += sum(summed(z * stages.operators[k](at, U)) for k, at, U, z in terms)
            parts[:, 0] += [summed(reversal.by_start * s.initial_values().ravel()) for s in setups]
        return parts

    def all_pairings(self) -> Iterator[Pairing]:
        """The `pairings`, and those of each stage of a run."""
        yield from self.pairings
        for _, terms in self._reversal.sweep(self._by_state) if self._reversal else ():
            for part, moment, *vectors in terms:
                form = self._reversal.stages_of().operators[part].system.form  # type: ignore[union-attr]
                U, z = (vector.reshape(self.state.shape) for vector in vectors)
                yield Pairing(self.setup.assembler, form, U, z, moment)

    def _quantity_at(self, setup: Setup) -> float:
        solution = self.solution
        other = solution_of(setup, solution._values, time=solution.time)
        if origin := solution._origin:
            above, below = quotient(setup, origin, other._values)
            other.eigenvalue = total(above) / total(below)
            other.factor = solution.factor and other.eigenvalue
        with quietly():
            return self.recording.function(other)

    def _pairing(self, form: WeakForm, U: np.ndarray, z: np.ndarray) -> Pairing:
        return Pairing(self.setup.assembler, form, U, z, self._moment)

    def _load(self) -> np.ndarray:
        space = self.solution._space
        load = space.zeros()
        for points, weights in self.probes:
            cells, margin = space.grid.search(points)
            is_best = 1.0 * (margin == space.ranks.max(margin))
            shares = is_best / space.ranks.sum(is_best)
            load += space.reader(cells, points).T @ (weights * shares[:, None])
        followers = (pairing for pairing in self.pairings if pairing.follows_state)
        return sum((pairing.load() for pairing in followers), space.sharing.whole(load.ravel()))

    def _solve_adjoint(self, load: np.ndarray) -> None:
        setup, kept, U = self.setup, self.solution._for_derivatives, self.state.ravel()
        if "tangent" not in kept:  # it serves every quantity of this solution
            (system := _Transposed(setup.form_at(self.time), setup.assembler)).moment = self._moment
            kept.update(system=system, tangent=Tangent(system, setup.bodies, U, _TOLERANCE))
        z = kept["tangent"].response(load)
        if not kept["system"].is_linear:
            z = kept["tangent"].response(load + kept["system"].lacking(U, z))
        z = z.reshape(self.state.shape)
        added, summed = kept["tangent"].added, self.solution._space.sharing.total
        self.is_normalised = bool(summed(np.abs(added)) > 1e-4 * summed(np.abs(load)))
        self.adjoint = replace(self._pairing(kept["system"].form, self.state, z), has_ghost=True)
        self.pairings.append(self.adjoint)

    def _constant(self, weights: np.ndarray) -> np.ndarray:
        """The nodal values of a constant test function."""
        return self.solution._space.zeros() + weights / self.solution._view.depth

    def _refuse_mode_shape(self) -> None:
        if self.solution._origin:
            raise InputError("a mode's shape has no derivative here; use its frequency or factor")

    def _add_probe(self, reading: Reading, weights: np.ndarray) -> None:
        self._refuse_mode_shape()
        (points,), solution = reading.arguments, self.solution
        plain = solution._space.at_points(solution._values, points)[0]
        if not np.allclose(plain * weights, reading.value * weights, rtol=1e-9, atol=0):
            raise InputError("a probe of a component beside its own place has no derivative")
        self.probes.append((points, weights))

    def _add_density(self, factor: Expr, density: Expr, weights: np.ndarray) -> None:
        form, density = self.solution._form, ufl.as_ufl(density)
        entries = (float(w) * (density[i] if i else density) for i, w in np.ndenumerate(weights))
        source = zero(form.m) - factor * sum(entries) * ufl.unit_vector(0, form.m)
        terms, first = form.with_terms(source, acts_on_all_facets=True), np.eye(form.m)[0]
        pairing = self._pairing(terms, self.solution._values, self._constant(first))
        if self.solution._origin and self.solution._space.ranks.any(pairing.load() != 0):
            self._refuse_mode_shape()
        self.pairings.append(pairing)

    def _add_integral(self, reading: Reading, weights: np.ndarray) -> None:
        form, (density,) = self.solution._form, reading.arguments
        if form.model.BT.equation.places.lacking_volume:
            is_there = np.ones(form.m)
            is_there[form.model.BT.equation.places.lacking_volume] = 0
            kept = functools.partial(ufl.dot, ufl.as_matrix(np.diag(is_there)))
            density = lambda x, U, DU: reading.arguments[0](x, kept(U), kept(DU))
        with choosing(self.setup.spec.region.shape):
            formula = density(form.x, form.U, form.DU)
        self._add_density(form.model.BT.domain.limit(form.x).phi, formula, weights)

    def _add_boundary(self, reading: Reading, weights: np.ndarray) -> None:
        form, (key, density) = self.solution._form, reading.arguments
        BT, selection = form.model.BT, BoundarySelection(form, self.setup.spec, key)
        if BT.equation.places.surfaces:
            raise InputError("with `surfaces`, an integral over the boundary has no derivative")
        face = BT.exactly(form.x, form.m).face
        chosen = functools.reduce(ufl.max_value, selection.on_boundary())
        with choosing(self.setup.spec.region.shape):
            formula = density(face.point, form.U, form.DU, face.n)
        self._add_density(BT.domain.limit(form.x).delta * chosen, formula, weights)

    def _add_inflow(self, reading: Reading, weights: np.ndarray) -> None:
        (key, what, is_viscous), setup = reading.arguments, self.setup
        selection = BoundarySelection(self.solution._form.literal, setup.spec, key)
        terms = boundary_terms(selection, is_viscous)
        pairing = self._pairing(terms, self.state, self._constant(-weights))
        products = weights * reading.value
        if abs(pairing.value() - products.sum()) > 1e-6 * np.abs(products).sum():
            raise InputError(
                f"{what} between materials or through a periodic wall has no derivative; "
                "ask for that through a piece of the boundary"
            )
        self.pairings.append(pairing)

    def _add_eigenvalue(self, reading: Reading, weight: np.ndarray) -> None:
        assert self.solution._origin is not None
        above, below = quotient(self.setup, self.solution._origin, self.solution._values)
        factor = float(weight) / total(below)
        self.pairings += [pairing.times(factor) for pairing in above]
        self.pairings += [pairing.times(-factor * float(reading.value)) for pairing in below]
