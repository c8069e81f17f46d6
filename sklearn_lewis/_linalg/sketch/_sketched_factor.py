"""Probes from the Cholesky factor of a sketch: a few random sums of the rows."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..._draw import fixed_uniform
from ..._rows import Chunk, Rows, exact_scales, ordered_map
from ..._types import ROUNDOFF, Matrix, Values, Vector
from .._dropped import probe_amounts
from ._probes import Probes

# The number of sums that each row is added to. With fewer, two rows that each alone
# carry a direction could collide in all of theirs.
_SUMS_PER_ROW = 3

# The size of a sketch. It has _SUMS_PER_PROBE per probe beyond the rank, if that fits
# into _MOST_FLOATS, to keep its own error far below that of the probes.
_SUMS_PER_COLUMN = 3
_SUMS_PER_PROBE, _MOST_FLOATS = 16, 16_000_000

# Sums of few columns are cheap: their number fills _CHEAP_FLOATS, within _CHEAP_SUMS.
_CHEAP_FLOATS, _CHEAP_SUMS = 500_000, (2000, 20_000)

# Dense rows are added in blocks whose sums stay in cache.
_BLOCK_ROWS, _BLOCK_BYTES = 16_384, 256
_BLOCK_ENTRIES = 100_000  # Of sparse rows.

_LEAST_SINGLE_FACTOR = 1e-8  # Keeps products with entries of float32 from underflow.

_GRAM_PARTS = 4  # For threads to share.

# The least 1 - R**2 of a column on the others that a Gram matrix resolves.
_RESOLVED_SHARE = 1e-10

# The noise in a combination that is exactly zero: _EPSILONS times the machine epsilon
# of a column's type, and at least _LEAST_NOISE.
_EPSILONS, _LEAST_NOISE = 4, 1e-13


# A combination that was taken for zero is checked on _CHECKED_ROWS rows. In most of
# them it must stay below _LEAST_SHARE of its terms.
_CHECKED_ROWS, _LEAST_SHARE = 256, 1e-3


@dataclass
class SketchedFactor:
    """A `ProbeSolver` that costs two reads and the cube of the columns."""

    rows: Rows
    n_probes: int
    seed: int

    @property
    def n_sums(self) -> int:
        layout = self.rows.layout
        most_rank = min(layout.n_columns, layout.n_rows)
        cheap = int(np.clip(_CHEAP_FLOATS // layout.n_columns, *_CHEAP_SUMS))
        precise = max(cheap, most_rank + _SUMS_PER_PROBE * self.n_probes)
        affordable = _MOST_FLOATS // layout.n_columns
        return max(_SUMS_PER_COLUMN * most_rank, min(precise, affordable))

    def solve(
        self, factors: Values, root_alpha: float, may_go_on: Callable[[], bool]
    ) -> Probes:
        """Return the probes, from sums in float64 if coarser ones lose typical rows.

        Beside a few huge rows, all that the others hold may look like rounding.
        """
        probes = self._solve(factors, root_alpha)
        if not _has_dropped_typical_rows(self.rows, probes.null):
            return probes
        if (precise := self.rows.as_float64()) is self.rows:
            return replace(probes, is_blinded=True)
        self.rows = precise
        return self.solve(factors, root_alpha, may_go_on)

    def _solve(self, factors: Values, root_alpha: float) -> Probes:
        layout, n_sums = self.rows.layout, self.n_sums
        is_single = bool(layout.precision.max() > 2 * ROUNDOFF)
        n_penalised = layout.n_features if root_alpha else 0
        add_up = functools.partial(
            _sketch,
            n_sums=n_sums,
            n_spare=n_penalised,
            seed=self.seed,
            is_single=is_single,
        )
        B = self.rows.in_chunks_of(layout.n_rows).reduce(add_up, factors)
        np.fill_diagonal(B[n_sums:], root_alpha)
        scales = _scale_columns(B)
        noise = np.maximum(_EPSILONS * layout.precision, _LEAST_NOISE)
        basis, null = _whitening(B, noise)
        rank = basis.shape[1]

        # Taken from the rows of B, the directions do not depend on the order of pivots.
        ones = np.ones(len(B))
        mixed = _sketch(Chunk(B), ones, self.n_probes, 0, self.seed // 2) @ basis
        left, _, right = np.linalg.svd(mixed.T, full_matrices=False)
        n_directions = max(min(self.n_probes, rank), 1)

        # Inverting a sketch overstates each form, by the share of sums that it spends.
        in_ridge = B[n_sums:].diagonal()[:, None] * basis[:n_penalised]
        n_left = n_sums - (rank - np.vdot(in_ridge, in_ridge))
        size = np.sqrt(rank / n_directions * n_left / n_sums)
        return Probes(
            matrix=(size * scales)[:, None] * (basis @ (left @ right)),
            scales=scales,
            null=scales[:, None] * (null @ probe_amounts(null.shape[1])),
            rank=rank,
            is_rank_known=True,
            variance=2 / n_directions - 2 / max(rank, 1) + 2 / n_left,
        )


def _has_dropped_typical_rows(rows: Rows, null: Matrix) -> bool:
    """Say whether these combinations are more than rounding in most rows with terms."""
    if not null.size:
        return False
    n_rows = rows.layout.n_rows
    positions = np.unique((fixed_uniform(0, _CHECKED_ROWS) * n_rows).astype(np.intp))

    def shares(chunk: Chunk) -> Matrix:
        return np.abs(chunk.times(null)) / chunk.sizes().times(np.abs(null))

    found = rows.take(positions, shares)
    n_above, n_with_terms = (
        np.sum(found > _LEAST_SHARE, axis=0),
        np.sum(found >= 0, axis=0),
    )
    return bool(np.any(2 * n_above > n_with_terms))


def _sketch(
    chunk: Chunk,
    factors: Vector,
    n_sums: int,
    n_spare: int,
    seed: int,
    is_single: bool = False,
) -> Matrix:
    """Add each row, times its factor and with random signs, to a few of the sums.

    ``n_spare`` rows of zeros follow the sums. ``is_single`` allows sums in float32.
    """
    whole = np.zeros((n_sums + n_spare, chunk.n_columns))
    sums, n_features = whole[:n_sums], chunk.X.shape[1]
    is_sparse, size = sparse.issparse(chunk.X), max(_BLOCK_ROWS, n_sums)
    if is_sparse:
        size = max(_BLOCK_ENTRIES * len(chunk) // max(chunk.X.nnz, len(chunk)), 1)
    for first in range(0, len(chunk), size):
        rows = slice(first, min(first + size, len(chunk)))
        block = chunk[rows]
        signs = _sign_matrix(block.start, factors[rows], n_sums, seed)
        if is_sparse:
            _add_sparse(sums, signs, block.X)
        else:
            _add_dense(sums, signs, block.X, is_single)
        if chunk.n_columns > n_features:
            sums[:, n_features:] += signs @ replace(block, log_scale=None).added()
    return whole


def _sign_matrix(start: int, factors: Vector, n_sums: int, seed: int) -> Any:
    """Return the CSC matrix that sketches the rows from this position on."""
    n_rows, per_row = len(factors), min(_SUMS_PER_ROW, n_sums)
    uniform = fixed_uniform(seed + per_row * start, per_row * n_rows)
    # Each of a row's entries falls in a stretch of its own. The last bit is its sign.
    edges = np.arange(per_row + 1) * n_sums // per_row
    drawn = (uniform.reshape(n_rows, per_row) * (2 * np.diff(edges))).astype(np.intp)
    entries = (1 - 2 * (drawn & 1)) * (factors / np.sqrt(per_row))[:, None]
    places = edges[:-1] + (drawn >> 1)
    parts = entries.ravel(), places.ravel(), per_row * np.arange(n_rows + 1)
    return sparse.csc_array(parts, shape=(n_sums, n_rows))


def _add_dense(sums: Matrix, signs: Any, X: Matrix, is_single: bool) -> None:
    """Add rows of float32 in that type, unless its range is in the way."""
    least = np.abs(signs.data[signs.data != 0]).min(initial=1)
    is_single &= X.dtype == np.float32 and least > _LEAST_SINGLE_FACTOR
    quick = signs.astype(np.float32) if is_single else signs
    width = _BLOCK_BYTES // quick.dtype.itemsize

    def add_columns(first: int) -> None:
        columns = slice(first, min(first + width, X.shape[1]))
        part = quick @ np.ascontiguousarray(X[:, columns], quick.dtype)
        if is_single and not np.isfinite(part.sum()):
            part = signs @ X[:, columns]
        sums[:, columns] += part

    list(ordered_map(add_columns, range(0, X.shape[1], width)))


def _add_sparse(sums: Matrix, signs: Any, X: Any) -> None:
    lengths, shape = np.diff(X.indptr), (X.shape[0], -1)
    starts = signs.indices.reshape(shape).astype(np.intp) * sums.shape[1]
    data = X.data.astype(np.float64)
    for start, entries in zip(starts.T, signs.data.reshape(shape).T, strict=True):
        places = np.repeat(start, lengths) + X.indices
        np.add.at(sums.reshape(-1), places, np.repeat(entries, lengths) * data)


def _scale_columns(B: Matrix) -> Vector:
    """Bring the columns to length 1 in place. Return the scales, 0 for zeros."""
    largest = np.maximum(B.max(axis=0), -B.min(axis=0))
    B *= (powers := exact_scales(largest))  # Their squares might overflow otherwise.
    inverse_lengths = np.where(largest > 0, np.einsum("ij,ij->j", B, B) ** -0.5, 0)
    B *= inverse_lengths
    return powers * inverse_lengths


def _whitening(B: Matrix, noise: Vector) -> tuple[Matrix, Matrix]:
    """Return a ``T`` that makes ``B @ T`` orthonormal, and combinations that are zero.

    The columns have length 1 or 0, and each may be off by its ``noise``.
    """
    parts = ordered_map(lambda part: part.T @ part, np.array_split(B, _GRAM_PARTS))
    gram, n_columns = functools.reduce(operator.iadd, parts), B.shape[1]
    is_used = gram.diagonal() > 0
    upper, pivots, rank, _ = lapack.dpstrf(gram.T, _RESOLVED_SHARE, overwrite_a=True)
    basis = np.zeros((n_columns, rank))
    if not rank:
        return basis, basis
    kept, rest = np.split(pivots - 1, [rank])
    basis[kept] = lapack.dtrtri(
        np.triu(upper[:rank, :rank]).T, lower=True, overwrite_c=True
    )[0].T
    rest = rest[is_used[rest]]
    others = np.zeros((n_columns, len(rest)))
    if not len(rest):
        return basis, others

    # A Gram matrix has lost what is left of the other columns, but B still has it.
    others[rest, np.arange(len(rest))] = 1
    for _ in range(3):  # Each step gains six digits or so.
        others -= basis @ (basis.T @ (B.T @ (B @ others)))
    left, noise = B @ others, noise @ np.abs(others)
    lengths = np.linalg.norm(left, axis=0)
    is_real = lengths > noise
    if not is_real.any():
        return basis, others
    lengths = lengths[is_real]
    inner, null = _whitening(left[:, is_real] / lengths, noise[is_real] / lengths)
    real = others[:, is_real] / lengths
    return np.hstack([basis, real @ inner]), np.hstack(
        [others[:, ~is_real], real @ null]
    )
