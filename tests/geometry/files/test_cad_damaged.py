"""Drawn parts, written as STEP and IGES and damaged a little, keep their volume."""

import re
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from ddfem_app import Solver
from ddfem_app.geometry import load
from ddfem_app.problems import Poisson

KINDS = ("cone", "torus", "fillets", "loft", "countersink", "pin", "stack")
DAMAGES = ("none", "gap", "wide gap", "missing", "flipped", "repeated", "digits")


def bodies_of(cad, kind, a, b):
    """Parts about 20 mm long that at most touch. `a` and `b` lie between 0 and 1."""
    block, middle = cad.box((0, 0, 0), (20, 14 + 4 * a, 8)), (9 + 2 * b, 7, 0)
    if kind == "cone":
        return [cad.cut(cad.cone(10, 4 + 3 * a, 9), cad.cylinder(1 + 2 * b, 9))]
    if kind == "torus":
        return [cad.cut(cad.cylinder(8, 12, (0, 0, -6)), cad.torus(7.5 + a, 2 + b))]
    if kind == "fillets":
        return [cad.rounded(block, 1 + b)]
    if kind == "loft":
        return [cad.loft(((0, 0, 0), 8, 5), ((a, 0, 7), 6, 4 + b), ((0, 1, 15), 7, 3 + a))]
    if kind == "countersink":
        sink = cad.moved(cad.cone(2, 4 + a, 2), (*middle[:2], 6))
        return [cad.cut(block, cad.cylinder(2, 8, middle), sink)]
    if kind == "pin":
        pin = cad.cylinder(2 + a, 8 if b < 0.5 else 12, middle)
        return [cad.cut(block, pin), pin]
    return [cad.cylinder(7, 5), cad.moved(cad.cone(7, 3 + a, 4 + b), (0, 0, 5))]


def damaged(cad, bodies, damage, chance):
    """Their faces in any order, with one that is out of place, lost, turned over or repeated."""
    faces = cad.faces(*bodies)
    chance.shuffle(faces)
    if damage == "missing":  # one that is flat or ruled, or else tiny, and so has a likely form
        whole = min(map(cad.area, bodies))
        faces.sort(key=lambda face: cad.area(face) > (0.25 if cad.is_ruled(face) else 0.01) * whole)
        return faces[1:]
    if damage.endswith("gap"):
        way = np.array([chance.gauss(0, 1) for _ in range(3)])
        width = 0.01 if damage == "wide gap" else 1e-3
        faces[0] = cad.moved(faces[0], width * way / np.linalg.norm(way))
    if damage == "flipped":
        faces[0] = faces[0].Reversed()
    return faces + cad.faces(faces[0]) if damage == "repeated" else faces


def written(cad, folder, bodies, damage, suffix, chance):
    path = folder / f"part.{suffix}"
    if suffix == "iges":
        return cad.write_iges(path, damaged(cad, bodies, damage, chance))
    if damage not in ("none", "digits"):
        return cad.write_step(path, cad.together(*damaged(cad, bodies, damage, chance)))
    cad.write_step(path, [(f"part {k}", body, (0, 0, 0)) for k, body in enumerate(bodies)])
    if damage == "digits":  # as from a program that works in single precision
        rounded = lambda number: f"{float(number[0]):.6E}"
        path.write_text(re.sub(r"\d+\.\d{8,}(E[-+]?\d+)?", rounded, path.read_text()))
    return path


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
@settings(
    max_examples=4, derandomize=True, deadline=None, phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)  # fmt: skip
@given(
    st.floats(0, 1), st.floats(0, 1), st.sampled_from(DAMAGES), st.sampled_from(["step", "iges"]),
    st.randoms(use_true_random=True),
)  # fmt: skip
def test_a_damaged_part_keeps_its_volume(cad, tmp_path, kind, a, b, damage, suffix, chance):
    bodies = bodies_of(cad, kind, round(a, 2), round(b, 2))
    with warnings.catch_warnings(action="ignore"):
        shape = load(written(cad, tmp_path, bodies, damage, suffix, chance))
    solution = Solver(Poisson(domain=shape, reaction=lambda U: -U), h=5, order=2).solve()
    assert solution.measure == pytest.approx(sum(map(cad.volume, bodies)), rel=2e-3)
    if damage in ("none", "flipped", "digits"):
        assert not shape.notes
