"""Threads of our own in place of BLAS's, which gain little on thin matrices."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _blas_threads() -> int:
    # Not the least: some packages bring a BLAS of their own that has no threads.
    return max((library["num_threads"] for library in _blas().info()), default=1)


class _ThreadBudget:
    """The threads that BLAS was allowed, shared among the fits now running.

    Most BLAS limits hold for the whole process, so the first fit to arrive sets the
    limit and the last to leave restores it. Others hold per thread.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.RLock()
        self._fits: dict[int, Any] = {}  # The limiter of each thread.
        self._first: Any = None
        self._allowed = 1
        self._is_process_wide = True

    def has(self, thread: int) -> bool:
        return thread in self._fits

    def enter(self, thread: int) -> None:
        """Register a thread. What to restore is noted before any limit is set."""
        with self._lock:
            found, limiter = _blas_threads(), _blas().limit(limits=None)
            is_first = not self._fits
            if is_first:
                self._first = limiter
            else:
                self._is_process_wide = found == 1
            self._fits[thread] = limiter
            _blas().limit(limits=1)
            if is_first:  # If another thread holds the limit, BLAS keeps its threads.
                self._allowed = found // _blas_threads()

    def leave(self, thread: int) -> None:
        """Undo `enter`. After Ctrl-C at any point of either, it may be called again."""
        with self._lock:
            if self.has(thread):  # Unless it has left, or the process has forked.
                self._restore(self._fits[thread])
                del self._fits[thread]

    def _restore(self, limiter: Any) -> None:
        if self._is_process_wide:
            limiter = self._first if len(self._fits) == 1 else _blas().limit(limits=1)
        # From threadpoolctl 3.8, the thread that set a limit is the only one that can
        # change it, until that thread leaves a `with` block.
        with limiter:
            pass

    def limit_helper(self) -> None:
        """Limit a BLAS whose limit holds per thread, unless all fits have left.

        After Ctrl-C a helper may start that late, and nothing would undo its limit.
        """
        with self._lock:
            if self._fits:
                _blas().limit(limits=1)

    def share(self) -> int:
        return max(1, self._allowed // max(len(self._fits), 1)) if self._fits else 1


_BUDGET = _ThreadBudget()
if hasattr(os, "register_at_fork"):  # A child inherits none of the parent's fits.
    os.register_at_fork(after_in_child=_BUDGET.reset)


@cache
def _settle_allocator() -> None:
    # glibc hands freed memory back to the system, and each chunk faults it in again,
    # until it has seen one large block freed. That doubled the time of some passes.
    np.empty(2_000_000)


@contextmanager
def borrowed_threads() -> Iterator[None]:
    """Lend BLAS's threads to `ordered_map`, and let log(0) and underflow be quiet."""
    _settle_allocator()
    thread = threading.get_ident()
    if _BUDGET.has(thread):
        with np.errstate(all="ignore"):
            yield
        return
    try:
        _BUDGET.enter(thread)
        with np.errstate(all="ignore"):
            yield
        _BUDGET.leave(thread)
    finally:  # Also after an error, or after Ctrl-C within the first call.
        _BUDGET.leave(thread)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread for other people's code, whose warnings stay."""
    errors = np.geterr()
    with borrowed_threads(), np.errstate(**errors):
        yield


def ordered_map(
    function: Callable[[Item], Result], items: Sequence[Item], *, threaded: bool = True
) -> Iterator[Result]:
    """Yield results in order, so that no sum depends on the number of threads.

    The caller works too. In a pool, whose threads sleep and wake for each task, the
    kernel was measured to leave them all on one core.
    """
    n_threads = min(_BUDGET.share(), len(items)) if threaded else 1
    if n_threads <= 1:
        yield from map(function, items)
        return

    results: dict[int, Future[Result]] = {i: Future() for i in range(len(items))}
    unclaimed = deque(range(len(items)))
    room = threading.Semaphore(3 * n_threads)  # Bounds the results that wait.

    def run_one(*, wait: bool) -> bool:
        if not unclaimed or not room.acquire(blocking=wait):
            return False
        try:
            index = unclaimed.popleft()
        except IndexError:
            return False
        try:
            results[index].set_result(function(items[index]))
        except Exception as error:
            results[index].set_exception(error)
        return True

    def assist() -> None:
        _BUDGET.limit_helper()
        with np.errstate(all="ignore"):  # Each thread has its own error state.
            while run_one(wait=True):
                pass

    helpers = [threading.Thread(target=assist) for _ in range(n_threads - 1)]
    try:
        for helper in helpers:
            helper.start()
        for index in range(len(items)):
            while not results[index].done() and run_one(wait=False):
                pass
            yield results[index].result()
            del results[index]
            room.release()
    finally:  # After an error or Ctrl-C, helpers stop at the end of their task.
        unclaimed.clear()
        room.release(n_threads)
        for helper in helpers:
            if helper.is_alive():
                helper.join()
