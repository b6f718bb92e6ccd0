"""What is particular to Dune: its cache, and MPI. The tests of answers run on both engines."""

import json
import math
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from manufactured import Coupled, Manufactured, Nonlinear
from processes import ROOT, output, python

from ddfem_app import InputError, Solver
from ddfem_app.geometry import Ball
from ddfem_app.solvers.engines.dune import linear, mesh, module, petsc

dune = pytest.mark.dune


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_without_dune_one_line_names_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)  # as if it were not installed
    with pytest.raises(InputError, match="^[^\n]*`make dune`[^\n]*$"):
        Solver(Manufactured(), engine="dune")


def test_without_petsc_one_line_names_the_command(monkeypatch, tmp_path):
    monkeypatch.setenv("PETSC_DIR", str(tmp_path))
    with pytest.raises(InputError, match="^[^\n]*no PETSc[^\n]*`make dune`[^\n]*$"):
        petsc.find_library.__wrapped__()


@dune
@pytest.mark.parametrize(
    ("problem", "h"),
    [
        (Nonlinear(kinds={"all": "robin"}), 0.02),
        (Coupled(), 0.02),
        (Manufactured(domain=Ball(0.4, (0, 0, 0), name="all")), 0.08),
    ],
    ids=["nonlinear", "system", "3D"],
)
def test_the_engines_agree_far_within_their_error(problem, h):
    ours, theirs = (Solver(problem, h=h, refine=1, engine=e).solve() for e in ("embedded", "dune"))
    assert theirs.error(ours) < 0.05 * ours.error(problem.exact)


@pytest.mark.long
@dune
def test_large_runs_refine_a_coarse_macro_grid_and_use_multigrid(monkeypatch):
    monkeypatch.setattr(mesh, "MOST_MACRO_CUBES", {2: 500})
    monkeypatch.setattr(linear, "DIRECT", {2: 0})
    monkeypatch.setattr(linear, "LAST_RESORT", {2: 0})
    for problem in (Manufactured(), Coupled()):
        assert Solver(problem, h=1 / 160, engine="dune").solve().error(problem.exact) < 3e-4


@pytest.mark.long
@dune
def test_iterations_hardly_grow_with_the_ranks():
    one, four = (json.loads(output(ROOT / "tests/parallel_iterations.py", ranks=n)) for n in (1, 4))
    # The solid's displacement is quadratic, so only its curved boundary is not exact.
    bounds = {"order 1": 1e-3, "order 3": 1e-5, "advected": 1e-4, "solid": 1e-3, "layers": 1e-3}
    for name, bound in (bounds | {"ripple": 1e-4}).items():
        assert one[name]["error"] < bound and four[name]["error"] < bound, name
        assert 0 < four[name]["iterations"] < 1.5 * one[name]["iterations"] < 100, name


@pytest.mark.long
@dune
def test_nothing_compiles_for_another_shape_grid_or_number():
    output("-m", "ddfem_app.run", "poisson", "--engine", "dune")
    # The paper's example compiles Dune's own modules beside this test, so use a cache apart.
    apart = Path("cache").resolve()
    generated = apart / "dune-py/python/dune/generated"
    generated.mkdir(parents=True)
    for file in module.cache_folder().glob("ddfem2d_*"):
        (generated / file.name).symlink_to(file)
    before = sorted(apart.rglob("*"))
    np.savetxt("square.txt", [(0, 0), (2, 0), (2, 2), (0, 2)])
    settings = "--geometry square.txt --h 0.03 --refine 1 --order 2 --set source=3 --set reaction=1"
    command = ("-m", "ddfem_app.run", "poisson", "--engine", "dune", "--json", *settings.split())
    result = json.loads(output(*command, DUNE_PY_DIR=str(apart)))
    assert result["integral"] == pytest.approx([0.140577 * 2**4], rel=1e-3)
    assert sorted(apart.rglob("*")) == before


@pytest.mark.long
@dune
def test_an_interrupted_compile_does_not_spoil_the_next():
    Path("build.py").write_text(
        "import sys\n"
        "from ddfem_app.solvers.engines.dune.module import cache_folder, ensure_built\n"
        "library = cache_folder() / 'probe.so'\n"
        "code = '#include <pybind11/pybind11.h>\\n'\n"
        "code += 'PYBIND11_MODULE(probe, m) { m.attr(\"x\") = 7; }'\n"
        "ensure_built(library, code, 'a probe')\n"
        "sys.path.insert(0, str(library.parent))\n"
        "import probe\n"
        "print(probe.x)\n"
    )
    cache = Path("cache").resolve()
    generated = cache / "dune-py/python/dune/generated"
    first = subprocess.Popen(
        [sys.executable, "build.py"],
        env=os.environ | {"DUNE_PY_DIR": str(cache)},
        stderr=subprocess.PIPE,
        text=True,
    )
    while first.poll() is None and not (generated / "CMakeFiles/probe.dir/probe.make").exists():
        time.sleep(0.05)
    first.send_signal(signal.SIGTERM)
    assert "compiling a probe once, about" in first.communicate()[1]
    assert not (generated / "probe.finished").exists()
    (generated / "probe.so").write_text("half a library")
    assert output("build.py", DUNE_PY_DIR=str(cache)) == "7\n"


@pytest.mark.long
@dune
def test_ranks_agree():
    one, three = (json.loads(output(ROOT / "tests/parallel_cases.py", ranks=n)) for n in (1, 3))
    assert "singular" in one["failures"][0] and "S_i is NaN" in one["failures"][1]
    for name, numbers in one["numbers"].items():
        assert three["numbers"][name] == pytest.approx(numbers, rel=1e-8, abs=1e-10), name
    assert [text[:20] for text in three["failures"]] == [text[:20] for text in one["failures"]]
    assert sum(three["cells"]) == one["cells"][0]
    assert max(three["cells"]) < 1.4 * min(three["cells"])


@pytest.mark.long
@dune
def test_the_command_line_under_mpi_prints_json_alone_and_writes_pieces():
    command = ("-m", "ddfem_app.run", "poisson", "--engine", "dune", "--probe", "0,0", "--json")
    result = json.loads(output(*command, ranks=2, ALUGRID_VERBOSITY_LEVEL="2"))
    assert result["integral"] == pytest.approx([-0.00536136], rel=0.003)
    assert result["probes"][0] == pytest.approx([-0.0265066], rel=0.003)
    index = Path(result["files"][0])
    tree = ElementTree.parse(index)
    pieces = [meshio.read(index.with_name(piece.get("Source"))) for piece in tree.iter("Piece")]
    assert (index.suffix, len(pieces)) == (".pvtu", 2)
    assert [a.get("Name") for a in tree.find(".//PPointData")] == list(pieces[0].point_data)
    assert len(np.unique(np.vstack([p.points for p in pieces]), axis=0)) == result["dofs"]
    assert all(Path(file).exists() for file in result["files"])


@dune
@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--engine", "dune", "--h", "0"], "must be positive"), ([], "add --engine dune")],
)
def test_a_mistake_under_mpi_is_reported_once(flags, message):
    result = python("-m", "ddfem_app.run", "poisson", *flags, ranks=2)
    assert (result.returncode, result.stderr.count(message)) == (2, 1)


@dune
def test_an_error_on_one_rank_ends_them_all():
    Path("script.py").write_text(
        "from ddfem_app import Solver\n"
        "from ddfem_app.problems.cases import StreamFunction\n"
        "solver = Solver(StreamFunction(), engine='dune')\n"
        "print('hello', flush=True)\n"
        "assert solver.ranks.rank == 0, 'trouble on rank 1'\n"
        "solver.solve()\n"
    )
    result = python("script.py", ranks=2, timeout=300)
    assert (result.returncode, result.stdout) == (1, "hello\n")
    assert "trouble on rank 1" in result.stderr


@pytest.mark.long
@dune
def test_dune_translates_the_papers_forms():
    """To compile and run them takes minutes, so `make bench PARTS=paper` does that."""
    Path("translate.py").write_text(
        "import runpy, sys, types\n"
        "import dune.generator\n"
        "from dune.models.integrands import load\n"
        "from dune.ufl import Space\n"
        "class Translated(Exception): pass\n"
        "def stop(name, source, *_): raise Translated(str(source))\n"
        "dune.generator.builder.load = stop\n"
        "example = types.SimpleNamespace(**runpy.run_path(sys.argv[1]))\n"
        "grid = types.SimpleNamespace(cppTypeName='View', cppIncludes=[])\n"
        "for method in example.METHODS:\n"
        "    try:\n"
        "        load(grid, *example.equations(method, Space(2, 1)))\n"
        "    except Translated as source:\n"
        "        print(source, '\\f')\n"
    )
    diffuse, compact, _ = output("translate.py", ROOT / "examples/dune_galerkin.py").split("\f")
    assert "linearizedInterior" in diffuse and "linearizedInterior" in compact
    assert "tanh" in diffuse and "tanh" not in compact


def on_one_and_three_ranks(script, folder):
    """The JSON that a script of the tests prints, run in a folder for each number of ranks."""
    return [json.loads(output(ROOT / "tests" / script, folder / str(n), ranks=n)) for n in (1, 3)]


@pytest.mark.long
@dune
def test_ranks_agree_on_flows_and_shapes_that_move(tmp_path):
    one, three = on_one_and_three_ranks("parallel_flows.py", tmp_path)
    assert one["cell"] == pytest.approx([1 / 51.53], rel=0.01)  # Sangani and Acrivos
    assert one["blocks"] == pytest.approx([68.74], rel=0.02)  # Haberman and Sayre
    assert one["drops"][1:] == pytest.approx([0.18 * math.pi] * 7, rel=1e-4)
    for name, numbers in one.items():
        assert three[name] == pytest.approx(numbers, rel=1e-6, abs=1e-9), name


@pytest.mark.long
@dune
def test_ranks_agree_on_coupled_problems(tmp_path):
    one, three = on_one_and_three_ranks("parallel_coupled.py", tmp_path)
    assert one["steady"][1:5] == pytest.approx([2.7007, 1.04, 2.8944, 1.5], rel=1e-3)
    for name, numbers in one.items():
        assert three[name] == pytest.approx(numbers, rel=1e-5, abs=1e-8), name


@pytest.mark.long
@dune
def test_ranks_agree_on_solids_beyond_linear_statics(tmp_path):
    one, three = on_one_and_three_ranks("parallel_solids.py", tmp_path)
    assert one["limit"] == pytest.approx([0.75738], rel=0.01)
    for name, numbers in one.items():
        assert three[name] == pytest.approx(numbers, rel=2e-3), name


@pytest.mark.long
@dune
def test_ranks_agree_on_a_gas(tmp_path):
    one, three = on_one_and_three_ranks("parallel_gas.py", tmp_path)
    assert one["steady"][1] == pytest.approx(2.19465, rel=0.01)
    for name, numbers in one.items():
        assert three[name] == pytest.approx(numbers, rel=1e-4, abs=1e-7), name


@pytest.mark.long
@dune
def test_ranks_agree_on_materials_periods_and_modes(tmp_path):
    one, three = on_one_and_three_ranks("parallel_parts.py", tmp_path)
    assert one["solid 2"][2:4] == pytest.approx([-1, -2])
    for name, numbers in one.items():
        assert three[name] == pytest.approx(numbers, rel=1e-6, abs=1e-9), name
    assert (tmp_path / "3/bent.html").stat().st_size > 1e6
