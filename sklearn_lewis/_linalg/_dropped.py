"""Examine, in extended precision, the directions that float64 cannot tell from zero.

Such a direction is a combination ``v`` of columns with ``X @ v`` near zero. Its
*remainder* is the part of ``X @ v`` that the kept directions do not explain. That is
zero if the columns depend on each other exactly, as all dummies and an intercept do.
Otherwise a basis without the direction spans less than the table does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._rows import Chunk, Rows, persist_on_cluster
from .._types import ROUNDOFF, Indices, Matrix, Values, Vector
from .._warnings import warn
from ._rounding import (
    MOST_OF_TYPICAL_TERMS,
    inexact_sizes,
    log_term_sums,
    quick_stride,
    skimmed,
    typical_entries,
    typical_norms,
    without_traces,
)

# The most *probes*: directions, or random sums of them, that are examined.
_MOST_PROBES = 8

# The largest remainder, relative to its terms, that counts as zero. One last bit in one
# of a billion rows is 2**-68, and extended precision is right to about 2**-85.
_ZERO = 2.0**-74
_MOST_PROJECTIONS = 8

# The least size of a typical row, relative to all terms, that extended precision can
# see. Of smaller rows nothing can be said.
_LEAST_VISIBLE = 2.0**-90

# The relative error allowed for an inexact float64 entry. It covers a column that was
# computed in a few dozen operations, or printed with 15 digits.
_COMPUTED_ROUNDING = 64 * ROUNDOFF

# The least singular value of the kept columns at which `refined` has nothing to do.
_WELL_CONDITIONED = 1e-4

# The largest power of two by which a vector is rescaled, so that its square is finite.
_MOST_BITS = 300

# The bits before the point of a combination's least entry, in the test for integers.
_WHOLE_BITS = 13


def probe_amounts(n_directions: int) -> Matrix:
    """Return how much of each direction goes into each probe, in whole numbers."""
    if n_directions <= _MOST_PROBES:
        return np.eye(n_directions)
    directions, amounts = (
        np.arange(n_directions),
        np.zeros((n_directions, _MOST_PROBES)),
    )
    random = np.random.default_rng(0).integers(512, 1024, n_directions)
    amounts[directions, directions % _MOST_PROBES] = random
    return amounts


@dataclass(frozen=True)
class Remainders:
    """The remainders of the probes. Each array has one entry or column per probe."""

    values: Values  # With one row per row of the table.
    vectors: Matrix  # The combinations, with 0 for the columns that are not in them.
    sizes: Vector  # The norms of the values, as shares of those of their terms.
    is_zero: np.ndarray
    is_rounding: np.ndarray  # Whether the rounding of its own columns can explain it.

    def columns(self, is_chosen: np.ndarray) -> Indices:
        """Return the columns that some of the probes combine."""
        return np.flatnonzero(self.vectors[:, is_chosen].any(axis=1))


class _Limits(NamedTuple):
    """Norms to compare the remainder of each probe with."""

    terms: Vector  # The norm of abs(X) @ abs(probe).
    zero: Vector  # The most that counts as zero.
    rounding: Vector  # The most that the rounding of its own columns explains.


@dataclass(frozen=True)
class Dropped:
    """The directions that a basis leaves out, and what it takes to examine them."""

    rows: Rows
    vectors: Matrix  # As columns. Each has terms of about size 1 in a row.
    norms: Vector  # Of the columns of the table.
    # A square root of the Gram matrix of the columns, scaled to length 1, without the
    # dropped directions. For sparse rows, it covers only the dense columns' residuals
    # after regression on the sparse ones.
    root: Matrix
    # Maps values with one row per row to about their least squares coefficients.
    least_squares: Callable[[Values], Matrix]
    is_exact: bool = False  # Whether the rows times the vectors are known to be 0.

    def remainders(self) -> Remainders | None:
        """Return the probes' remainders, or None if the columns depend exactly."""
        if (probes := self._unsettled_probes()) is None:
            return None
        if self._remainders(_mixed(probes), quick_stride(self.rows)).is_zero.all():
            return None
        return self._remainders(probes)

    def warn_unless_rounding(self) -> None:
        """Warn of directions that were dropped though the stored entries hold them."""
        if (probes := self._unsettled_probes()) is None:
            return
        mixed = _mixed(probes)  # A remainder is no larger than the product itself.
        squares = self.rows.reduce(lambda chunk: _squares(chunk.times(mixed)))
        limits = self._limits(mixed, quick_stride(self.rows))
        if np.sqrt(squares[0]) <= limits.rounding[0]:
            return
        found = self._remainders(probes)
        if not found.is_rounding.all():
            columns = self.rows.layout.names.describe(found.columns(~found.is_rounding))
            warn(
                f"A difference among the columns {columns} is more than their "
                "rounding, but too small beside their size for float64 to resolve, so "
                "it is left out. Centre them, subtract one from another, or replace "
                "huge codes for missing values."
            )

    def refined(self, vectors: Matrix) -> Matrix:
        """Take the kept directions out of combinations that are nearly zero.

        The error of a computed combination grows with the condition of the table, and
        would make columns seem to have a part in it that have none.
        """
        if not (vectors.size and self.root.size):
            return vectors
        if np.linalg.svd(self.root, compute_uv=False)[-1] > _WELL_CONDITIONED:
            return vectors

        def refine(batch: Matrix) -> Matrix:
            for _ in range(2):
                batch = batch - self.least_squares(self._products(batch))
            return batch

        n_batches = vectors.shape[1] // (4 * _MOST_PROBES) + 1
        return np.hstack(list(map(refine, np.array_split(vectors, n_batches, axis=1))))

    def _products(self, vectors: Matrix) -> Values:
        times = partial(Chunk.precise_times, factor=vectors)
        return persist_on_cluster(self.rows.map(times, width=vectors.shape[1]))

    def _unsettled_probes(self) -> Matrix | None:
        """Return the probes, or None if rounded to integers they give exactly zero.

        That settles dummies, counts and copies of a column in one pass.
        """
        if self.is_exact or not self.vectors.size:
            return None
        probes = self._balanced_vectors() @ probe_amounts(self.vectors.shape[1])
        own = without_traces(probes, self.norms)
        least = np.abs(own).min(axis=0, where=own != 0, initial=np.inf)
        scaled = np.ldexp(own, _WHOLE_BITS - np.frexp(least)[1])
        whole = np.rint(scaled)
        if not np.all(np.abs(scaled - whole) <= 1e-9 * np.abs(scaled)):
            return probes
        # No entry is above its column's norm, and whole sums are exact up to 2**53.
        is_small = bool(np.max(self.norms @ np.abs(whole)) < 2.0**52)
        test = partial(_is_exactly_zero, vectors=whole, is_small=is_small)
        return None if self.rows.reduce(test, combine=min) else probes

    def _balanced_vectors(self) -> Matrix:
        """Scale the vectors to like terms in a typical row, lest a sum hide one."""
        if self.vectors.shape[1] == 1:
            return self.vectors
        own = np.abs(without_traces(self.vectors, self.norms))
        sizes = (own * typical_entries(self.rows)[:, None]).max(axis=0)
        return np.ldexp(self.vectors, -np.frexp(sizes)[1].clip(-_MOST_BITS, _MOST_BITS))

    def _limits(self, probes: Matrix, stride: int) -> _Limits:
        """Measure the probes' terms in every row, or estimate them from some."""
        precision, sizes = (
            self.rows.layout.precision,
            np.abs(without_traces(probes, self.norms)),
        )
        shares = np.maximum(precision, _COMPUTED_ROUNDING)[:, None]

        def on_chunk(chunk: Chunk) -> tuple[Vector, Vector, Matrix]:
            some = skimmed(chunk, stride)
            terms = some.sizes().times(sizes)
            rounding = inexact_sizes(some, precision) @ (shares * sizes)
            # An inexact entry may have been computed from the exact ones of its row.
            rounding += 2 * ROUNDOFF * terms * (rounding > 0)
            return _squares(terms), _squares(rounding), log_term_sums(terms)

        *squares, log_sums = self.rows.reduce(on_chunk)
        terms, rounding = np.sqrt(stride * np.array(squares))
        most = MOST_OF_TYPICAL_TERMS * typical_norms(stride * log_sums)
        # The norms of the columns also see a few huge rows that the stride skipped.
        terms = np.maximum(terms, np.linalg.norm(self.norms[:, None] * sizes, axis=0))
        most[most < _LEAST_VISIBLE * terms] = -1  # No remainder passes.
        zero = np.minimum(_ZERO * terms, most)
        return _Limits(terms, zero, np.minimum(rounding + zero, most))

    def _remainders(self, probes: Matrix, stride: int = 1) -> Remainders:
        rows, (terms, zero, rounding) = self.rows, self._limits(probes, stride)
        values, norms = self._products(probes), np.full(len(terms), np.inf)
        for _ in range(_MOST_PROJECTIONS):
            change = self.least_squares(values)
            # A plain product rounds by little enough if its terms are so small.
            plain_error = len(change) * ROUNDOFF * (self.norms @ np.abs(change))
            is_plain = bool(np.all(plain_error < zero))
            subtract = partial(_less, change=change, is_plain=is_plain)
            squares, values = rows.reduce_and_map(subtract, values, width=len(terms))
            values, before, norms = persist_on_cluster(values), norms, np.sqrt(squares)
            if np.all((norms <= zero) | (norms > 0.9 * before)):
                break
        own = without_traces(probes, self.norms)
        return Remainders(values, own, norms / terms, norms <= zero, norms <= rounding)


def _mixed(probes: Matrix) -> Matrix:
    """Return one random sum of the probes, which settles most tables at less cost."""
    return probes @ np.random.default_rng(0).uniform(1, 2, (probes.shape[1], 1))


def _squares(values: Matrix) -> Vector:
    return np.einsum("ij,ij->j", values, values)


def _less(
    chunk: Chunk, values: Matrix, *, change: Matrix, is_plain: bool
) -> tuple[Vector, Matrix]:
    left = values - (chunk.times(change) if is_plain else chunk.precise_times(change))
    return _squares(left), left


def _is_exactly_zero(chunk: Chunk, vectors: Matrix, is_small: bool) -> bool:
    """Say whether the products with whole vectors are 0, and not by rounding."""
    if chunk.times(vectors).any():
        return False
    is_own, n_features = np.abs(vectors).max(axis=1) > 0, chunk.X.shape[1]
    if sparse.issparse(chunk.X):
        entries = chunk.X.data[is_own[chunk.X.indices]]
    else:
        entries = chunk.X.compress(is_own[:n_features], axis=1)
    parts = entries, chunk.added()[:, is_own[n_features:]]
    if is_small and all(np.array_equal(part, np.rint(part)) for part in parts):
        return True
    return not chunk.precise_times(vectors).any()
