import sys

import pytest
from threadpoolctl import ThreadpoolController

from ocp.numerics import threads
from ocp.numerics.guard import guarded


@pytest.fixture
def counts():
    """The caller has asked for two threads. Gives what tells their numbers now."""
    threads._controller.cache_clear()
    blas = ThreadpoolController().select(user_api="blas")
    with blas.limit(limits=2):

        def now():
            return {library["num_threads"] for library in blas.info()}

        if 2 not in now():
            pytest.skip("this BLAS has no threads to set")
        yield now
    threads._controller.cache_clear()


def test_a_public_call_has_one_thread_and_gives_the_rest_back(counts):
    assert guarded(counts)() == {1}
    assert 2 in counts()
    with pytest.raises(ZeroDivisionError):
        guarded(lambda: 1 / 0)()
    assert 2 in counts()


def test_calls_that_overlap_lift_the_limit_when_the_last_ends(counts):
    first, second = threads.one_blas_thread(), threads.one_blas_thread()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert counts() == {1}
    second.__exit__(None, None, None)
    assert 2 in counts()


def test_without_threadpoolctl_the_threads_stay(counts, monkeypatch):
    monkeypatch.setitem(sys.modules, "threadpoolctl", None)
    assert 2 in guarded(counts)()
