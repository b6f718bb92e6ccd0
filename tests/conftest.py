"""Which tests run: on which engine, with which method, and with which programs installed."""

import ctypes.util
import gc
import importlib.util
import os
import shutil

import pytest
from hypothesis import settings

from ddfem_app import InputError
from ddfem_app.solvers.engines.dune.module import require_dune
from ddfem_app.solvers.engines.fitted import require_gmsh
from ddfem_app.transformers import diffuse_domain

os.environ["DDFEM_CACHE"] = "off"  # also for the programs that tests start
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
    """Dune runs only the test's first case, unless the test is marked `engines_differ`."""
    return request.param


@pytest.fixture(params=["SharpDDM", "CompactDDM"])
def each_default(request, monkeypatch):
    """A test runs with each as the default method, unless it has a parameter `method`."""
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
    parser.addoption("--every-case", action="store_true", help="run every case on Dune too")


def pytest_configure(config):
    if lacking := set(config.getoption("--complete").split(",")) & set(MISSING):
        raise pytest.UsageError(f"--complete needs more; run `make {' '.join(lacking)}`")


def repeats(items, every_case):
    """The cases that test nothing beyond an earlier one."""
    on_dune = set()
    for item in items:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        if "method" in parameters and parameters.get("each_default") == "CompactDDM":
            yield item
        elif parameters.get("engine") == "dune" and not item.get_closest_marker("engines_differ"):
            if item.function in on_dune and not every_case:
                yield item
            on_dune.add(item.function)


def pytest_collection_modifyitems(config, items):
    for item in (item for item in items if "cad" in item.fixturenames):
        item.add_marker(pytest.mark.cad)
    markers = [*MISSING, *["long"] * (not config.getoption("--long"))]
    left_out = {item for item in items if any(map(item.get_closest_marker, markers))}
    left_out.update(repeats(items, config.getoption("--every-case")))
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


def pytest_terminal_summary(terminalreporter, config):
    if not config.getoption("--long"):
        terminalreporter.write_line("Left out: the long tests. `make test TESTS=--long` adds them.")
    for marker, what in MISSING.items():
        terminalreporter.write_line(f"Left out: the tests of {what}. `make {marker}` adds them.")


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("--complete") and reporter and reporter.stats.get("skipped"):
        session.exitstatus = 1


def pytest_collection_finish(session):
    """What is imported by now lives to the end, so the garbage collector need not search it."""
    gc.collect()
    gc.freeze()
