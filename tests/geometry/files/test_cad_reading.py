"""The CAD reader's process is used again, and its results are cached."""

import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from ddfem_app import InputError
from ddfem_app.geometry import load
from ddfem_app.geometry.files.cad import cache, process


@pytest.fixture(scope="module")
def files(cad, tmp_path_factory):
    folder, rod = tmp_path_factory.mktemp("cad"), cad.cylinder(2, 5)
    cube = cad.box((0, 0, 0), (4, 4, 4))
    overlapping = [("a", cube, (0, 0, 0)), ("b", cube, (3, 0, 0))]
    return [
        cad.write_step(folder / "pair.step", overlapping),
        cad.write_step(folder / "inches.step", rod, "INCH"),
        cad.write_iges(folder / "metres.iges", [rod], "M"),
        cad.write_brep(folder / "rod.brep", rod),
    ]


def outcome(path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        shape = load(path)
    said = [str(warning.message) for warning in caught]
    return shape.vertices.tobytes(), shape.triangles.tobytes(), shape.names(), shape.notes, said


def reader_after(path):
    load(path)
    return process._idle[-1]


@pytest.fixture
def reads(monkeypatch, tmp_path):
    """Turns the cache on, and lists the files that get past it."""
    kinds = []
    counted = lambda data, kind: kinds.append(kind) or process.converted(data, kind)
    monkeypatch.setattr(cache, "converted", counted)
    monkeypatch.setenv("DDFEM_CACHE", str(tmp_path))
    return kinds


def test_one_process_reads_files_alike_in_any_order(files):
    reader, forwards = reader_after(files[3]), list(map(outcome, files))
    assert [outcome(path) for path in files[::-1]] == forwards[::-1]
    assert reader_after(files[3]) is reader


@pytest.mark.long
def test_a_used_process_reads_as_a_new_one(files):
    for path, used in zip(files, list(map(outcome, files)), strict=True):
        process.stop_idle()
        assert outcome(path) == used


@pytest.mark.long
def test_reading_goes_on_after_a_crash_a_refusal_or_a_time_out(files, tmp_path, monkeypatch):
    reader_after(files[3]).kill()
    reader = reader_after(files[3])
    (bad := tmp_path / "bad.step").write_text("ISO-10303-21;\nrubbish\nEND-ISO-10303-21;")
    with pytest.raises(InputError, match="damaged"):
        load(bad)
    assert reader.poll() is not None
    (reader := reader_after(files[3])).send_signal(signal.SIGSTOP)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="takes over 0 s"):
        patch.setattr(process, "SECONDS", (0.1, 0))
        load(files[3])
    assert reader.poll() is not None and reader_after(files[3]).poll() is None


@pytest.mark.long
def test_threads_and_forks_get_their_own_processes(files):
    expected = [load(path).vertices.tobytes() for path in files[1:]]
    vertices = lambda path: load(path).vertices.tobytes()
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(vertices, files[1:] * 2)) == expected * 2
    process.stop_idle()
    (thread := threading.Thread(target=load, args=[files[3]])).start()
    thread.join()  # on Linux, the reader ends with the thread that started it
    reader = reader_after(files[3])
    if not (child := os.fork()):
        try:
            os._exit(int(bool(process._idle) or vertices(files[1]) != expected[0]))
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0 and reader_after(files[3]) is reader


KILLED = """
import os, signal, sys
from ddfem_app.geometry import load
from ddfem_app.geometry.files.cad.process import _idle
load(sys.argv[1])
_idle[0].send_signal(signal.SIGSTOP)  # as if OpenCASCADE hung
print(_idle[0].pid, flush=True)
os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere it ends at its time limit")
def test_a_stuck_process_ends_with_its_parent(files):
    printed = subprocess.run([sys.executable, "-c", KILLED, files[3]], capture_output=True).stdout
    status = Path(f"/proc/{int(printed)}/stat")
    for _ in range(200):
        try:
            if status.read_text().rpartition(")")[2].split()[0] == "Z":
                return
        except OSError:
            return
        time.sleep(0.05)
    os.kill(int(printed), signal.SIGKILL)
    pytest.fail("the reader is still there")


def test_the_cache_gives_the_same_shape_and_warnings(files, reads, tmp_path, monkeypatch):
    first = outcome(files[0])
    assert "overlap" in first[-1][0] and outcome(files[0]) == first and len(reads) == 1
    assert load(files[3], 2).bounds[1][2] == 10 and load(files[3]).bounds[1][2] == 5
    assert len(reads) == 2 and (tmp_path / "tessellations").stat().st_mode & 0o777 == 0o700
    monkeypatch.setattr(cache, "_reader_version", lambda: b"another")
    assert outcome(files[0]) == first and len(reads) == 3


def test_a_damaged_entry_is_made_again(files, reads, tmp_path):
    first, (entry,) = outcome(files[3]), tmp_path.glob("*/*")
    sound = entry.read_bytes()
    for damaged in (b"", sound[:-8], sound[:-9] + bytes([sound[-9] ^ 1]) + sound[-8:]):
        entry.write_bytes(damaged)
        assert outcome(files[3]) == first and entry.read_bytes() == sound
    entry.unlink()
    entry.mkdir()  # which can be neither read nor replaced
    assert outcome(files[3]) == first and list(tmp_path.glob("*/*")) == [entry]


def test_a_cache_that_is_off_shared_or_impossible_is_not_used(files, reads, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (shared := tmp_path / "tessellations").mkdir()
    shared.chmod(0o777)
    for setting in ("off", tmp_path, files[0] / "below a file"):
        monkeypatch.setenv("DDFEM_CACHE", str(setting))
        load(files[3])
    assert list(tmp_path.rglob("*")) == [shared]
    monkeypatch.delenv("DDFEM_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    load(files[3])
    assert len(list(tmp_path.glob("ddfem-app/tessellations/*"))) == 1


def test_the_least_recently_used_entry_goes(reads, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "converted", lambda data, kind: reads.append(data) or bytes(1000))
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    for data in (b"a", b"b", b"a", b"c", b"a", b"b"):
        cache.tessellated(data, "STEP")
        for entry in tmp_path.glob("*/*"):  # a file system's clock may be coarse
            os.utime(entry, (0, entry.stat().st_mtime - 10))
    assert reads == [b"a", b"b", b"c", b"b"] and len(list(tmp_path.glob("*/*"))) == 2
