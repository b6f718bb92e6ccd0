"""Each way to install runs `poisson` from another folder."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from processes import ROOT

from ddfem_app.finder import BESIDE


def call(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def sources(folder):
    return {
        file.relative_to(folder)
        for kind in ("py", "hh", "typed")
        for file in folder.rglob(f"*.{kind}")
    }


def package_of(source, way):
    """What pip is given."""
    folder = source.parent
    if way == "archive":
        return [shutil.make_archive(folder / "archive", "zip", folder, source.name)]
    if way == "wheel":
        call(
            sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, source
        )  # by an sdist
        return list(folder.glob("*.whl"))
    if way == "git":
        git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid")
        for step in ("init -q", "add .", "commit -q --no-gpg-sign -m test"):
            call(*git, *step.split())
        return [f"git+{source.as_uri()}"]
    return ["--editable"] * (way == "editable") + [source]


@pytest.mark.long
@pytest.mark.parametrize("way", ["archive", "wheel", "git", "clone", "editable", "not installed"])
def test_install(way, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    left_out = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "out")
    shutil.copytree(ROOT, source, symlinks=True, ignore=left_out)
    assert not any(
        file.is_symlink() for file in source.rglob("*")
    )  # archives and Windows lose them
    home = source if way in ("editable", "not installed") else site
    if way != "not installed":
        offline = ("--no-deps", "--no-index", "--no-build-isolation", "--target", site)
        call(sys.executable, "-m", "pip", "install", *offline, *package_of(source, way))
    if home == site:
        beside = {Path(top, file) for top in BESIDE for file in sources(source / top)}
        assert sources(site / "ddfem_app") == sources(source / "ddfem_app") | beside
        assert [f.name for f in site.iterdir() if "dist-info" not in f.name] == ["ddfem_app"]
        shutil.rmtree(source)

    # Without `site`, Python has the libraries but not the install that runs this test.
    paths = [source] * (way == "not installed") + [site, *filter(None, sys.path)]
    paths = [str(path) for path in paths if Path(path).resolve() != ROOT]
    script = f"""
import site, sys
sys.path = {paths}
site.addsitedir({str(site)!r})
import ddfem_app.run, ddfem_app.solvers
assert ddfem_app.solvers.__file__.startswith({str(home)!r}), ddfem_app.solvers.__file__
ddfem_app.run.main(["poisson", "--json"])
"""
    result = json.loads(call(sys.executable, "-S", "-c", script, cwd=tmp_path))
    assert result["integral"] == pytest.approx([-0.00536136], rel=0.003)
