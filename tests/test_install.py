"""A wheel and an install from git each run `poisson` from another folder."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def call(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_install(way, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    left_out = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "out")
    shutil.copytree(ROOT, source, symlinks=True, ignore=left_out)
    pip = (sys.executable, "-m", "pip")
    offline = ("--no-deps", "--no-index", "--no-build-isolation")
    if way == "wheel":
        call(*pip, "wheel", *offline, "--wheel-dir", tmp_path, source)
        (package,) = tmp_path.glob("*.whl")
    else:
        git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid")
        for step in ("init -q", "add .", "commit -q --no-gpg-sign -m test"):
            call(*git, *step.split())
        package = f"git+{source.as_uri()}"
    call(*pip, "install", *offline, "--target", site, package)
    shutil.rmtree(source)
    assert [entry.name for entry in site.iterdir() if "dist-info" not in entry.name] == [
        "ddfem_app"
    ]

    assert (site / "ddfem_app/solvers/dune/part.hh").exists()
    elsewhere = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    where = call(
        sys.executable, "-c", "import ddfem_app.solvers as s; print(s.__file__)", **elsewhere
    )
    assert where.startswith(str(site))
    result = json.loads(
        call(sys.executable, "-m", "ddfem_app.run", "poisson", "--json", **elsewhere)
    )
    assert result["integral"] == pytest.approx([-0.00536136], rel=0.003)
