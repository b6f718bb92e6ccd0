"""What the linter of imports cannot see: the doors, and the command that compiles Dune."""

import re

from processes import ROOT, python

from ddfem_app import doors
from ddfem_app.finder import BESIDE

SOURCES = [file for top in ("ddfem_app", *BESIDE) for file in (ROOT / top).rglob("*.py")]


def test_every_door_is_used_and_opens():
    texts = (file.read_text(encoding="utf-8") for file in SOURCES if file.name != "doors.py")
    assert {name for text in texts for name in re.findall(r"doors\.(\w+)", text)} == set(
        doors.HOMES
    )
    assert [getattr(doors, name).__name__ for name in doors.HOMES] == list(doors.HOMES)


def test_compiling_dune_says_if_it_is_not_installed():
    hidden = "import runpy, sys; sys.modules['mpi4py'] = None\n"
    result = python(
        "-c", hidden + "runpy.run_module('ddfem_app.solvers.dune', run_name='__main__')"
    )
    assert result.stderr.startswith("error: the dune engine is not installed")
