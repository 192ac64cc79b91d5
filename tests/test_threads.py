from threadpoolctl import threadpool_info, threadpool_limits

from vmijax import _threads


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_is_held_for_a_call_and_freed_only_for_a_large_matrix(monkeypatch):
    monkeypatch.setattr(_threads, "thread_count", lambda bytes_each: 2)
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with _threads.one_blas_thread():
            with _threads.blas_threads_for(100):
                assert blas_threads() == {1}
            with _threads.blas_threads_for(5000):
                assert blas_threads() == before
            assert blas_threads() == {1}
        assert blas_threads() == before


def test_threads_keep_the_order_of_their_tasks():
    assert list(_threads.in_threads(abs, range(0, -20, -1), 3)) == list(range(20))
