"""How designs fare when some of their rows or groups fail."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from joblib import Parallel, delayed

from .._input import (
    check_allocations,
    check_count,
    check_data,
    check_n_failed,
    check_n_jobs,
    check_verbose,
    make_generator,
)
from .._rows import (
    WORKSPACE_FLOATS,
    Chunk,
    Gathered,
    borrowed_threads,
    column_scales,
    gather,
)
from .._types import ROUNDOFF, Indices, Matrix, Vector
from ._candidates import Candidates, as_blocks

# The failed rows of one task stay in cache, and a task is worth handing to a thread.
_TASK_FLOATS = 400_000
_MOST_SETS_PER_TASK = 2000

# The most units for which shuffling them all is quicker than a draw for each set.
_SHUFFLED_UNITS = 500


# The largest share of a design that counts as none: solvers leave such traces.
_LEAST_SHARE = 1e-9

# The least share of the information left in any direction that a downdate resolves.
# Below it, too many digits have cancelled, and the survivors are read instead.
_LEAST_LEFT = 1e-7


@dataclass(frozen=True, eq=False)
class FailureCurves:
    """What each design keeps, for each number of failures.

    Attributes
    ----------
    mean_information : ndarray of shape (n_designs, len(n_failed))
        The mean of ``det(M) ** (1 / rank)`` over the failed sets, where ``M`` is the
        information matrix of the survivors. A set that loses rank counts as 0.
    standard_error : ndarray of shape (n_designs, len(n_failed))
        The standard error of that mean. It is 0 where all sets were enumerated.
    rank_loss : ndarray of shape (n_designs, len(n_failed))
        The share of the failed sets whose survivors have a lower rank than ``X``.
    n_failed : ndarray of shape (len(n_failed),)
        The numbers of failures.

    Examples
    --------
    >>> from sklearn_lewis.design import failure_curves
    >>> curves = failure_curves([[1], [1]], [[1, 0]], n_failed=[0, 1, 2])
    >>> curves.rank_loss
    array([[0. , 0.5, 1. ]])
    """

    mean_information: Matrix
    standard_error: Matrix
    rank_loss: Matrix
    n_failed: Indices


def failure_curves(
    X: Any,
    allocations: Any,
    n_failed: Any,
    *,
    groups: Any = None,
    max_subsets: int = 25_000,
    random_state: Any = None,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> FailureCurves:
    """Measure the information that designs keep when rows or groups fail at random.

    Every set of ``n_failed`` rows or groups is equally likely to fail, whether a
    design uses them or not. Their shares are lost, and not passed on to the others.
    All designs meet the same sets, so their differences are more precise than their
    standard errors suggest.

    Parameters
    ----------
    X : array-like, sparse matrix, data frame or Dask collection
        The candidates, as in :func:`lewis_design`.
    allocations : array-like of shape (n_designs, n_rows) or (n_designs, n_groups)
        The shares of each design, such as ``DesignPath.allocations``, or its numbers
        of runs. A share of at most 1e-9 of the total counts as none.
    n_failed : array-like of int
        The numbers of failures to try, such as ``range(10)``.
    groups : array-like of shape (n_rows,), default=None
        A label per row. Groups then fail whole.
    max_subsets : int, default=25_000
        For each number of failures, all sets are tried if there are at most this
        many. Otherwise this many are drawn.
    random_state : int, RandomState, Generator or None, default=None
        Decides the drawn sets. Pass an int for the same curves each time.
    n_jobs : int, default=None
        The number of threads, as in joblib. It does not change the result.
    verbose : int, default=0
        Above 0, print a line for each number of failures.

    Returns
    -------
    FailureCurves
        The mean information and the probability of losing rank.

    See Also
    --------
    FailureCurvesDisplay : Plot the result.

    Examples
    --------
    For a line, the two ends are the best design until one of five points fails.

    >>> import numpy as np
    >>> from sklearn_lewis.design import design_path, failure_curves
    >>> X = np.vander(np.linspace(-1, 1, 5), 2)
    >>> path = design_path(X, ps=[8, np.inf])
    >>> curves = failure_curves(X, path.allocations, n_failed=[0, 1])
    >>> curves.mean_information.round(2)
    array([[0.92, 0.66],
           [1.  , 0.6 ]])
    >>> curves.rank_loss
    array([[0. , 0. ],
           [0. , 0.4]])
    """
    max_subsets = check_count(max_subsets, "max_subsets", minimum=2)
    n_jobs, verbose = check_n_jobs(n_jobs), check_verbose(verbose)
    rng = make_generator(random_state)
    data = check_data(X, groups=groups, compute=True)
    shares = check_allocations(allocations, data)
    n_failed = check_n_failed(n_failed, data)
    mean, error, loss = np.zeros((3, len(shares), len(n_failed)))
    with borrowed_threads():
        candidates = Candidates.of(data)
        rank, n_units = candidates.rank, candidates.data.n_units
        if not rank:  # There is no information to keep, and no rank to lose.
            return FailureCurves(mean, error, loss, n_failed)
        designs = [Survivors.of(candidates, allocation) for allocation in shares]
        log_dets = [-np.inf if design is None else design.log_det for design in designs]
        intact = np.exp(np.array(log_dets) / rank)
    height = max((design.blocks.shape[1] for design in designs if design), default=1)

    with Parallel(n_jobs, prefer="threads") as parallel:
        for level, count in enumerate(n_failed.tolist()):
            floats_per_set = max(count * height * rank, 1)
            batch = int(np.clip(_TASK_FLOATS // floats_per_set, 1, _MOST_SETS_PER_TASK))
            is_exact = _has_few_sets(n_units, count, max_subsets)
            if is_exact:
                sets = _all_sets(n_units, count, batch)
            else:
                sets = _drawn_sets(n_units, count, batch, max_subsets, rng)
            tasks = (delayed(_log_shares)(designs, failed) for failed in sets)
            with borrowed_threads():
                log_shares = np.hstack(parallel(tasks))
                kept = np.exp(log_shares / rank)
                mean[:, level] = intact * kept.mean(axis=1)
                if not is_exact:
                    spread = kept.std(axis=1, ddof=1)
                    error[:, level] = intact * spread / np.sqrt(max_subsets)
            loss[:, level] = np.mean(log_shares == -np.inf, axis=1)
            if verbose:
                tried = f"{kept.shape[1]:,} sets {'in all' if is_exact else 'drawn'}"
                print(f"[failure_curves] {count} failed: {tried}", flush=True)
    return FailureCurves(mean, error, loss, n_failed)


@dataclass(frozen=True)
class Survivors:
    """The used units of a design, ready for many sets of failures."""

    slots: Indices  # Each unit's place in `blocks`. Unused ones get the last, of zeros.
    blocks: Matrix  # Weighted, in a basis where their information is the identity.
    plain: Gathered[Matrix]  # Unweighted, in the independent columns of X.
    noise: Vector  # The relative rounding error of each of those columns.
    least_left: float
    log_det: float  # With no failure.

    @classmethod
    def of(cls, candidates: Candidates, allocation: Vector) -> Self | None:
        """Prepare a design, or return None if it lacks the full rank from the start."""
        rank, columns = candidates.rank, candidates.columns
        used = np.flatnonzero(allocation > _LEAST_SHARE * allocation.sum())
        scales = column_scales(candidates.rows)[columns]

        def plain_rows(chunk: Chunk) -> Matrix:
            return chunk.dense()[:, columns] * scales

        plain = gather(candidates.rows, used, plain_rows, rank)
        noise = candidates.noise[columns]
        if len(plain.rows) < rank or _margin(plain.rows, noise) <= 1:
            return None

        units = candidates.gather(used, candidates.basis)
        roots = units.spread(np.sqrt(allocation[used]))[:, None]
        orthonormal, triangle = np.linalg.qr(units.rows * roots)
        blocks = as_blocks(Gathered(orthonormal, units.starts))
        slots = np.full(len(allocation), len(used))
        slots[used] = np.arange(len(used))
        # The information that the columns' noise alone can leave in a lost direction.
        from_noise = _margin(plain.rows * roots, noise) ** -2.0
        log_det = 2 * np.log(np.abs(triangle.diagonal())).sum()
        return cls(
            slots,
            np.concatenate([blocks, np.zeros_like(blocks[:1])]),
            plain,
            noise,
            max(_LEAST_LEFT, float(4 * from_noise)),
            float(log_det) + candidates.log_det_offset,
        )

    def log_shares(self, failed: Indices) -> Vector:
        """Return ``log(det M_left / det M)`` for each set, or -inf for a lost rank."""
        n_sets, rank = len(failed), self.blocks.shape[2]
        slots = self.slots[failed]
        lost = self.blocks[slots].reshape(n_sets, -1, rank)
        if not lost.size:
            return np.zeros(n_sets)
        if lost.shape[1] < rank:  # det(I - F'F) = det(I - FF'), which is smaller.
            lost = lost.transpose(0, 2, 1)
        size = lost.shape[2]
        left = np.eye(size) - lost.transpose(0, 2, 1) @ lost
        sign, log_shares = np.linalg.slogdet(left)

        # The product of all eigenvalues but the least is at most a power of the trace.
        # That clears most sets without their eigenvalues.
        traces = np.maximum(np.trace(left, axis1=1, axis2=2), self.least_left)
        log_least = log_shares - (size - 1) * np.log(traces / max(size - 1, 1))
        unclear = np.flatnonzero((sign <= 0) | ~(log_least > np.log(self.least_left)))
        unclear = unclear[np.linalg.eigvalsh(left[unclear])[:, 0] < self.least_left]
        floats_per_set = 2 * self.blocks.size
        n_parts = min(len(unclear) * floats_per_set // WORKSPACE_FLOATS + 1, n_sets)
        for part in np.array_split(unclear, n_parts):
            if len(part):
                log_shares[part] = self._from_survivors(slots[part])
        return log_shares

    def _from_survivors(self, slots: Indices) -> Vector:
        n_slots, size, rank = self.blocks.shape
        is_alive = np.ones((len(slots), n_slots), dtype=bool)
        np.put_along_axis(is_alive, slots, False, axis=1)
        is_alive[:, -1] = False
        log_shares = np.full(len(slots), -np.inf)

        has_row = np.repeat(is_alive[:, :-1], self.plain.sizes, axis=1)
        sets = np.flatnonzero(has_row.sum(axis=1) >= rank)
        sets = sets[_margin(self.plain.rows * has_row[sets, :, None], self.noise) > 1]
        rows = self.blocks * is_alive[sets, :, None, None]
        rows = rows.reshape(len(sets), n_slots * size, rank)
        singular = np.linalg.svd(rows, compute_uv=False)
        log_shares[sets] = 2 * np.log(np.maximum(singular, ROUNDOFF**2)).sum(axis=1)
        return log_shares


def _margin(rows: Matrix, noise: Vector) -> Vector:
    """Return the least singular value of each matrix, as a multiple of its noise."""
    norms = np.linalg.norm(rows, axis=-2, keepdims=True)
    scaled = rows / (np.where(norms > 0, norms, 1) * noise)
    return np.linalg.svd(scaled, compute_uv=False)[..., -1]


def _log_shares(designs: list[Survivors | None], failed: Indices) -> Matrix:
    log_shares = np.full((len(designs), len(failed)), -np.inf)
    with borrowed_threads():
        for row, design in zip(log_shares, designs, strict=True):
            if design is not None:
                row[:] = design.log_shares(failed)
    return log_shares


def _has_few_sets(n_units: int, count: int, limit: int) -> bool:
    smaller = min(count, n_units - count)
    # There are at least 2 ** smaller sets, and counting a vast number is slow.
    return smaller <= limit.bit_length() and math.comb(n_units, smaller) <= limit


def _all_sets(n_units: int, count: int, batch: int) -> Iterator[Indices]:
    sets = itertools.combinations(range(n_units), count)
    while some := list(itertools.islice(sets, batch)):
        yield np.array(some, dtype=np.intp)


def _drawn_sets(
    n_units: int, count: int, batch: int, n_sets: int, rng: np.random.Generator
) -> Iterator[Indices]:
    for start in range(0, n_sets, batch):
        size = min(batch, n_sets - start)
        if n_units <= _SHUFFLED_UNITS:
            yield np.argsort(rng.random((size, n_units)), axis=1)[:, :count]
        else:
            draws = [rng.choice(n_units, count, replace=False) for _ in range(size)]
            yield np.array(draws)
