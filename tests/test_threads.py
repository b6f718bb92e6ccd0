"""Work on threads comes back in order, with its errors, and in any process."""

import itertools
import multiprocessing
import threading

import numpy as np
import pytest

from ddfem_app import threads

WAYS = [threads.each, lambda *given: list(threads.streamed(*given))]


@pytest.fixture(autouse=True)
def three(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")


@pytest.mark.parametrize("mapped", WAYS)
def test_all_threads_work_and_keep_the_order(mapped):
    together = threading.Barrier(3, timeout=60)

    def work(k):
        together.wait()
        return sum(mapped(abs, [k, -k])), np.geterr()["over"]

    with np.errstate(over="ignore"):
        assert mapped(work, range(9)) == [(2 * k, "ignore") for k in range(9)]


@pytest.mark.parametrize("mapped", WAYS)
def test_the_first_error_is_raised(mapped):
    with pytest.raises(ValueError, match="'a'"):
        mapped(int, ["1", "2", "a", "4", "b"])
    assert mapped(int, ["1", "2"]) == [1, 2]


def test_a_stream_reads_only_a_little_ahead():
    source = itertools.count()
    assert next(threads.streamed(abs, source)) == 0
    assert next(source) < 10


def test_the_count_follows_the_environment(monkeypatch):
    assert threads.count() == 3
    monkeypatch.setenv("OMP_NUM_THREADS", "many")
    assert 1 <= threads.count() <= threads.MOST
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "4")
    assert threads.count() == 1


def test_blas_gets_its_threads_back():
    from threadpoolctl import threadpool_info, threadpool_limits

    # Basix brings a BLAS that has no threads.
    has_threads = lambda lib: lib["user_api"] == "blas" and lib.get("threading_layer") != "disabled"
    counts = lambda: {lib["num_threads"] for lib in threadpool_info() if has_threads(lib)}
    threads.each(abs, [1, 2])
    with threadpool_limits(2, "blas"):
        assert threads.each(lambda _: counts(), [1, 2]) == [{1}, {1}]
        assert counts() == {2}


def streamed_sum(count):
    return sum(threads.streamed(abs, range(count)))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_starts_its_own():
    assert streamed_sum(20) == 190
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(streamed_sum, [20]).get(60) == 190
