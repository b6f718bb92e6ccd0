"""No entry of `boundary` is dropped, several keys make one, and data is read where it holds."""

import json

import numpy as np
import pytest
import ufl
from pytest import approx

from ddfem_app import (
    BndFlux_v,
    BndValue,
    InputError,
    Piecewise,
    Solver,
    TimeStepper,
    TotalFlux,
)
from ddfem_app.geometry import Ball, Box, HalfSpace, Polygon
from ddfem_app.problems import CahnHilliard, Clamp, Elasticity, Force, Poisson, Pressure, Roller
from ddfem_app.run import main

BAR = Box((0, 0), (3, 1))
LEFT, RIGHT, BOTTOM, TOP = map(BAR.face, [(0, 0.5), (3, 0.5), (1, 0), (1, 1)])
HOLES = Ball(0.2, (1, 0.5), name="a"), Ball(0.3, (2, 0.5), name="b")
PLATE = BAR - HOLES[0] - HOLES[1]


def heated(boundary, domain=BAR, h=0.25, method=None, engine="embedded", **parameters):
    """Held at 0 on the left, where all heat leaves."""
    problem = Poisson(domain=domain, boundary={LEFT: 0.0} | boundary, **parameters)
    return Solver(problem, method, h=h, engine=engine).solve()


@pytest.mark.parametrize(
    ("boundary", "power"),
    [
        ({BAR.face((3, 0.1)): BndFlux_v(2.0), BAR.face((3, 0.9)): TotalFlux(5.0)}, 7),
        ({RIGHT: BndFlux_v(2.0), RIGHT.name: BndFlux_v(5.0)}, 7),
        ({BAR.face(4): BndFlux_v(2.0), BAR.face("face4"): BndFlux_v(5.0)}, 7),
        ({(TOP, RIGHT): BndFlux_v(1.0), (RIGHT, BOTTOM): BndFlux_v(2.0)}, 12),
        (
            {
                TOP: [
                    BndFlux_v(1.0, where=lambda x: x[0] > 1),
                    BndFlux_v(4, None, lambda x: x[0] > 2),
                ]
            },
            6,
        ),
    ],
    ids=["two-points", "face-and-name", "number-and-name", "two-groups", "two-wheres"],
)
def test_two_fluxes_on_one_place_add_up(boundary, power):
    assert heated(boundary).flux(LEFT)[0] == approx(power)


def test_a_name_and_its_shape_both_act():
    solution = heated({"a": TotalFlux(1.0), HOLES[0]: TotalFlux(2.0)}, PLATE)
    assert solution.flux(LEFT)[0] == approx(3)


@pytest.mark.parametrize(
    "boundary",
    [
        {BAR.face((3, 0.1)): 1.0, BAR.face((3, 0.9)): 2.0},
        {BAR.face((3, 0.1)): BndFlux_v(1.0), BAR.face((3, 0.9)): 2.0},
        {(TOP, RIGHT): 1.0, RIGHT: BndFlux_v(1.0)},
        {(TOP, RIGHT): 1.0, RIGHT.name: BndFlux_v(1.0)},
        {HOLES[0] | HOLES[1]: BndFlux_v(1.0), "b": 1.0},
    ],
)
def test_a_value_and_another_condition_on_one_place_are_refused(boundary):
    with pytest.raises(InputError, match="a value and a second condition"):
        heated(boundary, PLATE if "b" in boundary else BAR)


def test_a_load_on_a_roller_under_another_key_acts():
    """With Poisson's ratio 0 and rollers on both sides, the clamp carries the whole force."""
    boundary = {LEFT: Clamp, (TOP, BOTTOM): Roller, TOP: Force((2, 0)), RIGHT: Pressure(0.5)}
    solid = Solver(
        Elasticity(domain=BAR, young=1.0, poisson=0.0, boundary=boundary), h=0.25
    ).solve()
    assert solid.reaction(LEFT)[0] == approx(-1.5)


@pytest.mark.parametrize(
    ("key", "length"),
    [
        (TOP | RIGHT, 4),
        (("a", "b"), np.pi),
        (frozenset(["b", TOP]), 3 + 0.6 * np.pi),
        (HOLES[0] | TOP | BOTTOM, 6 + 0.4 * np.pi),
        (HOLES[0] | HOLES[1], np.pi),
        ((("a", RIGHT), "a"), 1 + 0.4 * np.pi),
    ],
    ids=["faces", "names", "set", "part-and-faces", "parts", "nested"],
)
def test_several_keys_are_one(key, length):
    solution = heated({key: BndFlux_v(1.0)}, PLATE)
    assert solution.flux(LEFT)[0] == approx(length, 1e-4)
    assert solution.flux(key)[0] == approx(-length, 1e-4)


@pytest.mark.parametrize(("method", "miss"), [("SharpDDM", 1e-9), ("CompactDDM", 0.01)])
def test_a_total_is_shared_by_a_face_and_a_wall(engine, method, miss):
    """The top is 2 long and the wall 1, so the wall lets in a third."""
    box = (-1, -1), (2, 2)
    solution = heated({(TOP, 2): TotalFlux(6.0)}, BAR, 0.05, method, engine, box=box)
    assert [solution.flux(key)[0] for key in (2, [TOP, 2], LEFT)] == approx([-2, -6, 6], miss)


def test_a_total_follows_a_face_that_grows():
    """A power of 3 puts 3 t into a disc, whatever its rim."""
    disc = lambda t: Ball(1 + t, (0, 0), name="rim")
    problem = Poisson(domain=disc, boundary={"rim": TotalFlux(3.0)})
    assert TimeStepper(Solver(problem, h=0.4), 0.25).run(0.5).flux("rim")[0] == approx(-3)


def test_a_face_in_another_operator_is_refused():
    with pytest.raises(InputError, match="a face has no inside"):
        heated({TOP & Ball(1, (0, 1)): 1.0})


@pytest.mark.parametrize("boundary", [0.0, 0, False, (), np.zeros(2)])
def test_a_boundary_that_is_no_dict_is_refused(boundary):
    with pytest.raises(InputError, match="must be a dict"):
        Solver(Poisson(domain=BAR, boundary=boundary))


@pytest.mark.long
@pytest.mark.parametrize("kind", ["faces", "wheres"])
def test_hundreds_of_conditions(kind):
    """Each puts in its own number, and all of it leaves on the left."""
    count, shape = 340, (strip := Box((0, 0), (17, 20)))
    centres = [(k // 20 + 0.5, k % 20 + 0.5) for k in range(count)]
    for centre in centres if kind == "faces" else ():
        shape -= Ball(0.3, centre)
    if kind == "wheres":
        on = lambda k: lambda x: abs(20 * x[0] - k - 0.5) < 0.5
        boundary = {strip.face((9, 20)): [TotalFlux(k, where=on(k)) for k in range(count)]}
    else:
        keys = map(shape.face, centres)
        boundary = {key: TotalFlux(k) for k, key in enumerate(keys)}
    problem = Poisson(domain=shape, boundary=boundary | {(left := strip.face((0, 9))): 0.0})
    assert Solver(problem, h=0.5, order=1).solve().flux(left)[0] == approx(count * (count - 1) / 2)


NESTED = (
    Ball(1, (0, 0), name="rim") | Ball(0.6, (0, 0), name="coat") | Ball(0.3, (0, 0), name="core")
)


def test_the_flux_out_of_an_inner_material_is_its_source(engine):
    source = Piecewise({"coat": 2.0, "core": 7.0}, default=1.0)
    k = Piecewise({"core": 30.0}, default=1.0)
    problem = Poisson(domain=NESTED, source=source, diffusivity=k, boundary={"rim": 0.0})
    solution = Solver(problem, h=0.15, engine=engine).solve()
    core, coat = 7 * 0.09 * np.pi, 2 * 0.27 * np.pi
    assert [solution.flux(key)[0] for key in ("core", "coat")] == approx([core, core + coat], 1e-3)


def test_the_reaction_on_an_inclusion_carries_its_weight():
    weight = Piecewise({"core": (0.0, -5.0)}, default=(0.0, 0.0))
    problem = Elasticity(domain=NESTED, young=1.0, body_force=weight, boundary={"rim": Clamp})
    assert Solver(problem, h=0.2).solve().reaction("core") == approx([0, 0.45 * np.pi], abs=1e-3)


def test_the_flux_of_a_part_that_a_later_key_overlaps_is_refused():
    left, right = Ball(0.3, (-0.2, 0), name="left"), Ball(0.3, (0.2, 0), name="right")
    shape, source = Ball(1, (0, 0), name="rim") | left | right, Piecewise({left: 1, right: 2}, 0)
    solution = Solver(Poisson(domain=shape, source=source, boundary={"rim": 0.0}), h=0.2).solve()
    assert solution.flux(right)[0] == approx(2 * 0.09 * np.pi, rel=1e-3)
    with pytest.raises(InputError, match="lies partly within 'left'"):
        solution.flux(left)


def test_the_flux_of_a_hidden_part_is_refused():
    solution = Solver(Poisson(domain=NESTED, source=1.0, boundary={"rim": 0.0}), h=0.3).solve()
    with pytest.raises(InputError, match="'core' has no part of the boundary"):
        solution.flux("core")


@pytest.fixture(scope="module")
def ramp():
    """u = x, on the bar's last third only."""
    end = Box((2, 0), (3, 1))
    return Solver(Poisson(domain=end, boundary={end: BndValue(lambda x: x[0])}), h=0.1).solve()


def test_a_solution_is_read_only_where_it_is_used(ramp):
    """Its integral is 2.5 over its own square, and 3 over the right end."""
    sources = (
        Piecewise({Box((2, 0), (3, 1)): lambda x: ramp(x)[0]}, default=0.0),
        Piecewise({Box((0, 0), (2, 1)): 0.0}, default=lambda x: 2.5 * ramp.gradient(x)[0, 0]),
        lambda x: ufl.conditional(x[0] > 2, ramp(x)[0], 0.0),
    )
    for source in sources:
        solution = heated({RIGHT: BndFlux_v(lambda x: ramp(x))}, h=0.1, source=source)
        assert solution.flux(LEFT)[0] == approx(5.5, 1e-6 if source in sources[:2] else 0.03)


def test_a_solution_starts_one_material_on_a_coarser_grid(ramp):
    """The material's cells reach far beyond the solution's own."""
    k = Piecewise({(end := Box((2.1, 0), (3, 1))): 2.0}, default=1.0)
    start = Piecewise({end: lambda x: ramp.gradient(x)[0, 0]}, default=1.0)
    solver = Solver(Poisson(domain=BAR, diffusivity=k, initial=start), h=0.8)
    assert solver._setup.initial_values() == approx(1)


def test_a_solution_that_does_not_cover_its_material_is_refused(ramp):
    with pytest.raises(InputError, match="outside its own shape"):
        heated({}, source=Piecewise({Box((1, 0), (3, 1)): lambda x: ramp(x)[0]}, default=0.0))


@pytest.fixture
def heat_job(tmp_path, capsys):
    """The case `heat` on a 5 by 3 rectangle: faces 1 left, 2 bottom, 3 top and 4 right."""
    (path := tmp_path / "plate.csv").write_text("x,y\n0,0\n5,0\n5,3\n0,3\n")

    def run(face):
        flags = "--temperature", "1=0", "--heat", f"{face}=8", "--h", "1", "--json"
        status = main(["heat", "--geometry", str(path), *flags, "--out", str(tmp_path / "out")])
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out)["flows"]

    return run


@pytest.mark.long
@pytest.mark.parametrize("faces", ["2,3,4", "face2,face3,face4", "2|2.5,3|face4"])
def test_a_flag_takes_several_faces(heat_job, faces):
    assert heat_job(faces) == approx({"temperature face1": 8, "heat face2,face3,face4": -8})


@pytest.mark.long
def test_numbers_that_may_be_faces_or_a_point_are_refused(heat_job):
    assert "write face2,face4 for those faces, or 2.0,4.0" in heat_job("2,4")
    assert "heat face3" in heat_job("2,3")  # this point lies on a face


@pytest.mark.parametrize(
    ("key", "length"),
    [
        (HalfSpace((3, 0), (1, 0)), 0.004),
        (HalfSpace((0, 0.004), (0, 1)), 3),
        (Box((1.03, 0.004), (1.1, 1)), 0.07),
    ],
    ids=["end", "one-side", "patch"],
)
def test_a_shape_as_a_key_takes_no_strip_of_the_faces_beside_it(key, length):
    foil = Box((0, 0), (3, 0.004))
    problem = Poisson(domain=foil, reaction=lambda U: -U, boundary={key: BndFlux_v(1.0)})
    assert Solver(problem, h=0.2).solve().flux(key)[0] == approx(-length, 1e-3)


def test_a_shape_as_a_key_takes_the_chords_that_stand_for_it():
    angles = np.arange(90) * np.pi / 45
    disc, key = Polygon(np.column_stack([np.cos(angles), np.sin(angles)])), Ball(1, (0, 0))
    problem = Poisson(domain=disc, reaction=lambda U: -U, boundary={key: BndFlux_v(1.0)})
    assert Solver(problem, h=0.2).solve().flux(key)[0] == approx(-180 * np.sin(np.pi / 90))


class Carried(Poisson):
    """Transport that is written as a source has no flux for an inflow's value to act through."""

    def F_v(self, t, x, U, DU):
        return 0 * DU

    def S_i(self, t, x, U, DU):
        return [-DU[0, 0] - U[0]]


@pytest.mark.parametrize(
    ("problem", "remedy"),
    [
        (Carried(domain=BAR, boundary={LEFT: 1.0}), "write its transport as F_c"),
        (CahnHilliard(domain=BAR, boundary={LEFT: BndValue(1.0, [0])}), "a value too"),
    ],
)
def test_a_value_that_is_needed_but_cannot_act_is_refused(problem, remedy):
    with pytest.raises(InputError, match=remedy):
        Solver(problem, h=0.5)
