"""Launchers, control groups and caches: what a cluster or a container does to a run."""

import os

import numpy as np
import pytest
from processes import output
from scipy import sparse

from ddfem_app import cgroups, threads
from ddfem_app.solvers.engines.dune import linear, petsc

LAUNCHERS = "OMPI_COMM_WORLD_SIZE PMI_SIZE PMIX_RANK SLURM_NTASKS SLURM_STEP_NUM_TASKS"


@pytest.fixture
def unlaunched(monkeypatch):
    for name in [*LAUNCHERS.split(), "OMP_NUM_THREADS"]:
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize(
    ("variables", "is_rank"),
    [
        ("PMIX_RANK=0 SLURM_NTASKS=4", True),
        ("PMI_SIZE=4", True),
        ("PMIX_RANK=0 SLURM_NTASKS=1", False),
        ("SLURM_NTASKS=4", False),
        ("PMIX_RANK=0 SLURM_NTASKS=4 SLURM_STEP_NUM_TASKS=1", False),
        ("PMIX_RANK=0 SLURM_NTASKS=4 OMPI_COMM_WORLD_SIZE=1", False),
    ],
    ids=["srun-pmix", "srun-pmi2", "one-task", "batch-script", "step-of-one", "mpirun-of-one"],
)
def test_a_rank_is_known_by_its_launcher(unlaunched, monkeypatch, variables, is_rank):
    for variable in variables.split():
        monkeypatch.setenv(*variable.split("="))
    assert threads.launched() is is_rank


def control_groups(root, line, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": line}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text + "\n")


@pytest.mark.parametrize(
    ("line", "files", "count"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 6),
        ("0::/pod/app", {"pod/cpu.max": "20000 100000", "pod/app/cpu.max": "max 100000"}, 1),
        (
            "2:cpu,cpuacct:/job",
            {
                "cpu,cpuacct/job/cpu.cfs_quota_us": "100000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "50000",
                "cpu,cpuacct/cpu.cfs_quota_us": "-1",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
            },
            2,
        ),
    ],
    ids=["container", "no-quota", "outer-group", "version-1"],
)
def test_threads_keep_to_the_cpu_quota(unlaunched, monkeypatch, tmp_path, line, files, count):
    control_groups(tmp_path, line, files)
    quotas = cgroups.cpu_quotas(tmp_path)
    monkeypatch.setattr(cgroups, "cpu_quotas", lambda: quotas)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(6), raising=False)
    assert threads.count() == count


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [
        ("0::/job/step", ".", "memory.max"),
        ("7:memory:/job/step", "memory", "memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_of_an_outer_group_counts(tmp_path, line, folder, name):
    files = {f"{folder}/job/step/{name}": "max", f"{folder}/job/{name}": "2000000000"}
    control_groups(tmp_path, f"3:cpu:/other\n{line}", files)
    assert cgroups.memory_limits(tmp_path) == [2_000_000_000]


KERNEL = """
import resource, sys
from pathlib import Path
from ddfem_app.solvers.kernels.compiling import kernel

def triple(x):
    return 3 * x

def hits():
    compiled = kernel(triple)
    assert compiled(14) == 42
    return sum(compiled.stats.cache_hits.values())

def damage(suffix, change):
    (path,) = Path(sys.argv[1]).rglob("*triple*" + suffix)
    path.write_bytes(change(path.read_bytes()))

limits = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
found = [hits()]
resource.setrlimit(resource.RLIMIT_FSIZE, limits)
found += [hits(), hits()]
for suffix, change in [
    (".nbi", lambda data: b""),
    (".nbc", lambda data: data[: len(data) // 2]),
    (".nbc", lambda data: data[:400] + bytes(512) + data[912:]),
]:
    damage(suffix, change)
    found += [hits(), hits()]
print(*found)
"""


@pytest.mark.long
def test_a_full_or_damaged_cache_of_kernels_is_made_anew(tmp_path):
    (script := tmp_path / "script.py").write_text(KERNEL)
    found = output(script, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    assert found.split() == ["0", *["0", "1"] * 4]


@pytest.mark.dune
@pytest.mark.parametrize("name", ["cg", "system", "fcg"])
def test_petsc_goes_on_at_a_negative_curvature(name, capfd):
    """Two of the matrix's eigenvalues are negative. PETSc prints what it deprecates."""
    count = 40
    rows = sparse.diags_array([-1.0, 1.96, -1.0], offsets=[-1, 0, 1], shape=(count, count)).tocsr()
    exact = np.cos(np.arange(count))
    solver = petsc.Solver(petsc.Matrix.of_rows(rows, count), name, linear.OPTIONS[name])
    petsc.call("PCSetType", petsc.fetched("KSPGetPC", solver), "jacobi")
    solver.aim(1e-12, 200)
    assert solver(rows @ exact) == pytest.approx(exact, abs=1e-8)
    assert "DEPRECATION" not in "".join(capfd.readouterr())
