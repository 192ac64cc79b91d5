from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_info, threadpool_limits

from vmijax import _threads


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_is_held_for_a_call_and_freed_only_for_a_large_matrix(monkeypatch):
    monkeypatch.setattr(_threads, "_cores", lambda: 2)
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


def test_overlapping_calls_restore_blas_and_leave_it_to_any_thread():
    def limited_to(count):
        with threadpool_limits(count, "blas"):
            return blas_threads()

    first, last = _threads.one_blas_thread(), _threads.one_blas_thread()
    with ThreadPoolExecutor(1) as setter:  # a thread that has ended controls nothing
        original = setter.submit(threadpool_limits, 2, "blas").result()
    try:
        with ThreadPoolExecutor(1) as other:
            first.__enter__()
            other.submit(last.__enter__).result()
            first.__exit__(None, None, None)
            assert blas_threads() == {1}
            other.submit(last.__exit__, None, None, None).result()
            assert blas_threads() == {2}
            assert limited_to(1) == other.submit(limited_to, 1).result() == {1}
    finally:
        with ThreadPoolExecutor(1) as setter:
            setter.submit(original.restore_original_limits).result()
