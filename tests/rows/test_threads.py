import _thread
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import cvxpy  # noqa: F401  (its solver SCS brings a BLAS without threads)
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from sklearn_lewis import lewis_weights
from sklearn_lewis._rows import borrowed_threads, ordered_map

X = np.random.default_rng(0).standard_normal((150_000, 5))


def blas_threads():
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    return max(pool["num_threads"] for pool in pools)


def threads_used(n_threads):
    """Run tasks that finish only once that many threads work at the same time."""
    meeting = threading.Barrier(n_threads, timeout=20)

    def task(_):
        meeting.wait()
        return threading.get_ident()

    return len(set(ordered_map(task, range(4 * n_threads))))


@pytest.mark.parametrize("limit", [1, 2])
def test_a_fit_uses_the_threads_that_blas_was_allowed(limit):
    with threadpool_limits(limit):
        with borrowed_threads():
            assert blas_threads() == 1
            assert threads_used(limit) == limit
        assert blas_threads() == limit


def test_overlapping_fits_share_the_threads_and_the_last_restores_them():
    first_in, second_in = threading.Event(), threading.Event()

    def first():
        with borrowed_threads():
            first_in.set()
            second_in.wait(60)

    before = blas_threads()
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(first)
        first_in.wait(60)
        with borrowed_threads():
            workers = set(ordered_map(lambda _: threading.get_ident(), range(1000)))
            second_in.set()
            future.result()
            assert len(workers) <= max(before // 2, 1)
            assert blas_threads() == 1
        assert blas_threads() == before
        with threadpool_limits(1):  # No other thread has kept control of the limit.
            assert blas_threads() == 1


def test_the_result_does_not_depend_on_the_number_of_threads():
    results = []
    for limit in (1, 2):
        with threadpool_limits(limit):
            results.append(lewis_weights(X, 8).weights)
    assert_array_equal(*results)


def test_ctrl_c_drops_the_remaining_tasks_and_leaves_no_thread(request):
    # A process that was started in the background ignores Ctrl-C.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    started = []

    def task(number):
        started.append(number)
        if number == 5:
            _thread.interrupt_main()
        return np.sum(X)

    before = threading.active_count()
    with threadpool_limits(2):
        with pytest.raises(KeyboardInterrupt), borrowed_threads():
            list(ordered_map(task, range(10_000)))
        assert blas_threads() == 2
    assert len(started) < 50
    assert threading.active_count() == before


def test_an_error_in_any_thread_reaches_the_caller():
    with threadpool_limits(2), borrowed_threads(), pytest.raises(ZeroDivisionError):
        list(ordered_map(lambda number: 1 / (number - 7), range(20)))


_INTERRUPT_EVERYWHERE = """
import itertools, sys
from threadpoolctl import ThreadpoolController
from sklearn_lewis._rows import borrowed_threads

def trace(frame, event, argument):
    sets_limits = frame.f_code.co_name.endswith("_limits")  # One library at a time.
    if sets_limits or frame.f_code.co_filename.endswith("_threads.py"):
        if event == "line" and next(lines) == count:
            raise KeyboardInterrupt
        return trace

blas, found = ThreadpoolController().select(user_api="blas"), set()
blas.limit(limits=2)
with borrowed_threads():  # Fills the caches.
    pass
for count in itertools.count():
    lines = itertools.count()
    sys.settrace(trace)
    try:
        with borrowed_threads():
            pass
        break
    except KeyboardInterrupt:
        found.update(library["num_threads"] for library in blas.info())
print(count, *found)
"""


@pytest.mark.slow
def test_ctrl_c_at_any_line_leaves_blas_its_threads():
    # In a process of its own, since this also upsets the counters of threadpoolctl.
    run = [sys.executable, "-c", _INTERRUPT_EVERYWHERE]
    done = subprocess.run(run, capture_output=True, text=True, timeout=60, check=True)
    n_interrupts, *n_threads = map(int, done.stdout.split())
    assert n_interrupts > 30
    assert n_threads == [2]
