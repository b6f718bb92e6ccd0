"""Tests that take `engine` run on both engines. Long ones and those that lack a program wait."""

import ctypes.util
import importlib.util
import shutil

import pytest
from hypothesis import settings

from ddfem_app import InputError
from ddfem_app.solvers.engines.dune.module import require_dune
from ddfem_app.solvers.engines.fitted import require_gmsh
from ddfem_app.transformers import diffuse_domain

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")

MISSING = {}
for marker, what, require in (
    ("dune", "Dune and MPI", require_dune),
    ("fitted", "Gmsh", require_gmsh),
):
    try:
        require()
    except InputError:
        MISSING[marker] = what
if not (importlib.util.find_spec("OCP") and ctypes.util.find_library("GL")):
    MISSING["cad"] = "STEP and IGES"
if not shutil.which("chromedriver"):
    MISSING["browser"] = "pages in Chromium"


@pytest.fixture(params=["embedded", pytest.param("dune", marks=pytest.mark.dune)])
def engine(request):
    return request.param


@pytest.fixture(params=["SharpDDM", "CompactDDM"])
def each_default(request, monkeypatch):
    """A test that names no method runs with both of these."""
    monkeypatch.setattr(diffuse_domain, "SharpDDM", diffuse_domain.METHODS[request.param])
    return request.param


@pytest.fixture(scope="session")
def cad():
    """What writes CAD files. A test that takes it is marked `cad`."""
    return importlib.import_module("cad_parts")


def pytest_addoption(parser):
    parser.addoption(
        "--complete", default="", help="markers whose tests must run; a skip then fails"
    )
    parser.addoption("--long", action="store_true", help="also run the long tests")


def pytest_configure(config):
    if lacking := set(config.getoption("--complete").split(",")) & set(MISSING):
        raise pytest.UsageError(f"--complete needs more; run `make {' '.join(lacking)}`")


def pytest_collection_modifyitems(config, items):
    for item in (item for item in items if "cad" in item.fixturenames):
        item.add_marker(pytest.mark.cad)
    left_out = [*MISSING, *["long"] * (not config.getoption("--long"))]
    lacks = lambda item: any(item.get_closest_marker(marker) for marker in left_out)
    config.hook.pytest_deselected(items=[item for item in items if lacks(item)])
    items[:] = [item for item in items if not lacks(item)]


def pytest_terminal_summary(terminalreporter, config):
    if not config.getoption("--long"):
        terminalreporter.write_line("Left out: the long tests. `make test TESTS=--long` adds them.")
    for marker, what in MISSING.items():
        terminalreporter.write_line(f"Left out: the tests of {what}. `make {marker}` adds them.")


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("--complete") and reporter and reporter.stats.get("skipped"):
        session.exitstatus = 1
