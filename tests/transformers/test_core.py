"""The UFL core on its own: BoundaryTerms, transformers and model2ufl."""

import subprocess
import sys
import textwrap

import pytest
import ufl

from ddfem_app import InputError
from ddfem_app.boundary import BndFlux_c, BndFlux_v, BndValue, BoundaryTerms
from ddfem_app.geometry import Ball
from ddfem_app.model2ufl import DirichletBC, model2ufl
from ddfem_app.symbolic.nodes import walk
from ddfem_app.symbolic.pointwise import evaluate
from ddfem_app.symbols import space
from ddfem_app.transformers import DDM1, CompactDDM, transformer

RING = Ball(2, (0, 0), name="outer", epsilon=0.1) - Ball(1, (0, 0), name="inner")
ONE, FLAT = ufl.as_vector([1.0]), ufl.as_matrix([[0.5, 0.25]])


class Heat:
    boundary = {
        "inner": lambda t, x: [x[0] + t],
        "outer": BndFlux_v(lambda t, x, U, DU, n: 3 * U * n[1]),
    }

    def F_v(t, x, U, DU):
        return 2 * DU


def test_boundary_terms():
    BT = BoundaryTerms(Heat, RING)
    delta = BT.domain.surface_delta((0, 2.02))
    assert BT.BndFlux_cExt is None
    assert BT.physical == {}
    assert evaluate(lambda x: BT.BndValueExt(2.0, x), (0.54, 0.72)) == pytest.approx([2.6])
    jumps = evaluate(lambda x: BT.jumpV(0.0, x, ONE), [(0.54, 0.72), (0, 2.02)])
    assert jumps[:, 0] == pytest.approx([0.4, 0])
    assert evaluate(lambda x: BT.BndFlux_vExt(0.0, x, ONE, FLAT), (0, 2.02)) == pytest.approx(
        [3 * delta]
    )
    jump = evaluate(lambda x: BT.jumpFv(0.0, x, ONE, FLAT, 2 * FLAT), (0, 2.02))
    assert jump == pytest.approx([(0.5 - 3) * delta])


def test_derivatives_are_taken_before_the_projection():
    class Model(Heat):
        def S_e(t, x, U, DU):
            return [ufl.div(ufl.grad(x[0] ** 4))]

    transformed, point = DDM1(Model, RING), (2.05, 0)
    source = evaluate(lambda x: transformed.S_e(0.0, x, ONE, FLAT), point)
    assert source == pytest.approx([48 * transformed.domain.phi(point)])


def test_only_the_originals_terms_appear_and_the_penalty_follows_its_factor():
    class Explicit(Heat):
        outFactor_e = 5

    point = (0.9, 0)
    pull = -(1 - RING.phi(point)) * 0.1**-3 * (1 - 1.0 - 2)
    assert not hasattr(DDM1(Heat, RING), "S_e")
    assert not hasattr(DDM1(Heat, RING), "F_c")
    source = evaluate(lambda x: DDM1(Explicit, RING).S_e(2.0, x, ONE, FLAT), point)
    assert source == pytest.approx([5 * pull])


def test_model2ufl_gives_walls_their_conditions():
    class Model:
        box = ((0, 0), (1, 1))
        boundary = {
            range(1, 5): BndValue((1, 2)),
            2: BndFlux_v(3, components=[0]),
            3: BndValue(7, components=[1], where=lambda x: x[0] < 0.5),
        }

        def F_v(t, x, U, DU):
            return DU

    equation, *conditions = model2ufl(Model, space(2, (2,)))
    kinds = {(i.integral_type(), i.subdomain_id()) for i in equation.lhs.integrals()}
    assert kinds == {("cell", "everywhere"), ("exterior_facet", 2)}
    assert all(isinstance(condition, DirichletBC) for condition in conditions)
    whole = {
        c.region: [v if v is None else float(v) for v in c.value]
        for c in conditions
        if isinstance(c.region, int)
    }
    assert whole == {1: [1, 2], 2: [None, 2], 3: [1, None], 4: [1, 2]}
    parts = {float(c.value[1]): c.region for c in conditions if not isinstance(c.region, int)}
    assert evaluate(lambda x: parts[7], [(0.2, 0), (0.7, 0), (0.2, 1)]).tolist() == [1, 0, 0]
    assert evaluate(lambda x: parts[2], [(0.2, 0), (0.7, 0), (0.7, 1)]).tolist() == [0, 1, 0]
    assert model2ufl(Model, space(2, (2,)), lambda *given: given[2])[1] == 1


def test_the_outer_boundary_takes_the_extended_values():
    _, outer = model2ufl(DDM1(Heat, RING), space(2, (1,)))
    assert evaluate(lambda x: outer.region, [(0.3, 0), (1.2, 0), (3, 0)]).tolist() == [1, 0, 0]
    assert evaluate(lambda x: outer.value, (0.3, 0)) == pytest.approx([1])
    assert len(model2ufl(CompactDDM(Heat, RING), space(2, (1,)))) == 1


@pytest.mark.long
def test_the_core_needs_only_ufl_and_numpy():
    script = """
        import sys
        import numpy, ufl
        before = {name.partition(".")[0] for name in sys.modules}
        from ufl.algorithms import compute_form_data, extract_coefficients
        from ddfem_app import BndFlux_c, BndValue, transformers
        from ddfem_app.geometry import Ball, Box, Ellipse, Polygon
        from ddfem_app.model2ufl import model2ufl
        from ddfem_app.symbolic import SymbolElement

        class Model:
            boundary = {"in": BndValue(1), "out": BndFlux_c(lambda t, x, U, n: U * n[0])}
            def F_c(t, x, U): return ufl.outer(U, x)
            def F_v(t, x, U, DU): return (1 + U[0] ** 2) * DU
            def S_e(t, x, U, DU): return [x[0]]

        mesh = ufl.Mesh(SymbolElement(ufl.triangle, 1, (2,)))
        space = ufl.FunctionSpace(mesh, SymbolElement(ufl.triangle, 2, (1,)))
        hole = Ball(0.2, (0, 0), name="in") | Polygon([(0, 0), (0.5, 0), (0, 0.5)])
        shape = Box((-1, -1), (1, 1), name="out") - hole
        shape.epsilon = 0.1
        for name in "DDM1 Mix0DDM NDDM NSDDM CompactDDM".split():
            form = model2ufl(getattr(transformers, name)(Model, shape), space)[0].lhs
            assert len(form.arguments()) == 2 and not extract_coefficients(form)
        after = {name.partition(".")[0] for name in sys.modules}
        print(*sorted(after - before - sys.stdlib_module_names))
    """
    result = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)], capture_output=True, text=True
    )
    assert result.stdout.split() == ["ddfem_app"], result.stderr


def test_equal_parts_of_a_form_are_one_object():
    """Dune's UFL would take minutes to find them equal."""
    form = model2ufl(DDM1(Heat, RING), space(2, (1,)))[0].lhs
    nodes = list(walk([form.integrals()[0].integrand()]))
    assert len(set(nodes)) == len(nodes) > 100


def test_a_transformer_must_cover_the_models_terms():
    @transformer
    def Idle(Model):
        return type("DDModel", (Model,), {})

    with pytest.raises(InputError, match="defines no S_i_diffusion"):
        Idle(Heat, RING)
    with pytest.raises(InputError, match="must return a subclass"):
        transformer(lambda Model: None)(Heat, RING)


def test_a_shapes_conditions_need_a_transformer():
    with pytest.raises(InputError, match="through a transformer"):
        model2ufl(Heat, space(2, (1,)))


def test_a_flux_condition_needs_its_flux():
    with pytest.raises(InputError, match="has no F_c"):
        BoundaryTerms(type("Model", (Heat,), {"boundary": {"inner": BndFlux_c(0)}}), RING)
