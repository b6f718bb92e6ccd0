"""The limits that Linux control groups set, as in a container or a batch job."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path


def _folders(controller: str, root: Path) -> Iterator[Path]:
    """Yield the folders of this process's groups and of all above them, in cgroup v1 and v2."""
    mount = root / "sys/fs/cgroup"
    groups = [(mount, ""), (mount / controller, "")]
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers:
                groups += [(mount, path), (mount / "unified", path)]
            elif controller in controllers.split(","):
                groups.append((mount / controllers, path))
    for top, path in groups:
        group = Path(path.strip("/"))
        yield from (top / folder for folder in (group, *group.parents))


def _limit(folder: Path, *names: str) -> list[int]:
    """The numbers in these files, or none if a file is missing or sets no limit."""
    try:
        numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):  # v2 writes "max" for no limit
        return []
    return numbers if min(numbers, default=0) > 0 else []  # and v1 writes -1


@functools.cache
def memory_limits(root: Path = Path("/")) -> list[int]:
    """Return the memory limit in bytes of each group that has one."""
    return [
        limit
        for folder in _folders("memory", root)
        for limit in _limit(folder, "memory.max") or _limit(folder, "memory.limit_in_bytes")
    ]


@functools.cache
def cpu_quotas(root: Path = Path("/")) -> list[float]:
    """Return the CPU quota in cores of each group that has one."""
    quotas = (
        _limit(folder, "cpu.max") or _limit(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        for folder in _folders("cpu", root)
    )
    return [times[0] / times[1] for times in quotas if len(times) == 2]
