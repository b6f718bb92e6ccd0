"""Tests that take `engine` run on both engines. Without Dune, its tests are left out."""

import pytest
from hypothesis import settings

from ddfem_app import InputError
from ddfem_app.solvers.dune.module import require_dune

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")

try:
    require_dune()
    HAS_DUNE = True
except InputError:
    HAS_DUNE = False


@pytest.fixture(params=["embedded", pytest.param("dune", marks=pytest.mark.dune)])
def engine(request):
    return request.param


def pytest_addoption(parser):
    parser.addoption("--complete", action="store_true", help="fail unless every test can run")


def pytest_configure(config):
    if config.getoption("--complete") and not HAS_DUNE:
        raise pytest.UsageError("--complete needs Dune; run `make dune`")


def pytest_collection_modifyitems(config, items):
    if not HAS_DUNE:
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("dune")])
        items[:] = [item for item in items if not item.get_closest_marker("dune")]


def pytest_terminal_summary(terminalreporter):
    if not HAS_DUNE:
        terminalreporter.write_line("Left out: the tests of Dune and MPI. `make dune` adds them.")


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("--complete") and reporter and reporter.stats.get("skipped"):
        session.exitstatus = 1
