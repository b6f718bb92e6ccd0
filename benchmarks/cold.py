"""The time to a first answer, and to one after a change of shape, for us and for `ddfem`.

It deletes that peer's environment first, and takes half an hour.
"""

import shutil
import subprocess
import tempfile
import time

from harness import HERE, PEERS, measured, ours, peer


def cold():
    """Seconds, and how many times sooner than `ddfem`."""
    shutil.rmtree(PEERS / "ddfem", ignore_errors=True)
    started = time.perf_counter()
    peer("ddfem", 100, repeats=1)
    first = {"ddfem": time.perf_counter() - started}
    changed = {"ddfem": peer("ddfem", 100, 0.39, repeats=1)["wall"]}
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["git", "clone", "-q", HERE.parent, folder], check=True)
        first["embedded"] = measured(["make", "-s", "demo"], cwd=folder)["wall"]
    for engine in ("embedded", "dune"):
        changed[engine] = ours(
            "other radius", method="CompactDDM", engine=engine, h=0.01, refine=2
        )["wall"]
    for title, times in (("first answer", first), ("changed radius", changed)):
        for name, seconds in times.items():
            print(f"| {title} | {name} | {seconds:.1f} | {times['ddfem'] / seconds:.0f} |")
