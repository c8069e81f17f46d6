"""How much rounding the stored entries of a table may carry.

A whole number is exact, as long as its type holds every whole number up to it: to
2**24 in float32, and to 2**53 in float64. That covers dummies, counts and years. Any
other entry may be off by its type's machine epsilon, as a share of its size.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._rows import Chunk, Rows
from .._types import Matrix, Vector

# The least part of a column in a combination, relative to the largest. Smaller parts,
# the *traces*, are rounding, but could be the largest in the columns' own units.
_LEAST_PART = 1e-9

# The most that counts as rounding, relative to the terms of a typical row. Norms alone
# would mislead: a huge code for missing values makes all other rows look like rounding.
MOST_OF_TYPICAL_TERMS = 1e-2


def inexact_sizes(chunk: Chunk, precision: Vector) -> Any:
    """Return ``abs([X, 1, y])`` with 0 for each exact entry, as CSR if ``X`` is."""
    sizes = abs(chunk.matrix())
    values, epsilon = sizes, precision
    if sparse.issparse(sizes):
        values, epsilon = sizes.data, precision[sizes.indices]
    values[(values == np.rint(values)) & (values <= 2 / epsilon)] = 0
    return sizes


@dataclass(frozen=True)
class StoredRounding:
    """The rounding that each column may carry."""

    norms: Vector  # The norm of each column's possible rounding errors.
    n_terms: int  # The most inexact entries in a row.

    @classmethod
    def of(cls, rows: Rows, scales: Vector) -> "StoredRounding":
        """Read the rows once. The scales bring each column near 1, for squaring."""
        precision = rows.layout.precision

        def on_chunk(chunk: Chunk) -> tuple[Vector, int]:
            sizes = inexact_sizes(chunk, precision)
            scaled = sizes * scales[None]
            return np.ravel((scaled * scaled).sum(axis=0)), int(
                (sizes > 0).sum(axis=1).max()
            )

        squares, n_terms = rows.reduce(
            on_chunk, combine=lambda a, b: (a[0] + b[0], max(a[1], b[1]))
        )
        return cls(precision * np.sqrt(squares) / np.where(scales, scales, 1), n_terms)


def without_traces(
    vectors: Matrix, norms: Vector, least: float = _LEAST_PART
) -> Matrix:
    """Zero the entries of each vector that are negligible, given the column norms."""
    parts = np.abs(vectors) * norms[:, None]
    return np.where(parts > least * parts.max(axis=0), vectors, 0)


def skimmed(chunk: Chunk, stride: int) -> Chunk:
    """Return every ``stride``-th row."""
    return chunk[np.arange(0, len(chunk), stride)] if stride > 1 else chunk


def quick_stride(rows: Rows) -> int:
    """Return a stride that leaves enough rows for a rough size."""
    return 16 if rows.layout.n_rows > 10_000 else 1


def typical_entries(rows: Rows, stride: int | None = None) -> Vector:
    """Estimate the geometric mean size of each column's nonzeros, or give 0."""
    stride, width = stride or quick_stride(rows), rows.layout.n_columns

    def on_chunk(chunk: Chunk) -> Matrix:
        entries = sparse.coo_array(skimmed(chunk, stride).matrix())
        logs = np.bincount(entries.col, np.log(np.abs(entries.data)), width)
        return np.stack([logs, np.bincount(entries.col, minlength=width)])

    logs, counts = rows.reduce(on_chunk)
    return np.exp(logs / np.maximum(counts, 1)) * (counts > 0)


def log_term_sums(terms: Matrix) -> Matrix:
    """Return the sum of the logarithms of each column's entries, and their number."""
    is_entry = terms > 0
    logs = np.log(np.where(is_entry, terms, 1))
    return np.stack([logs.sum(axis=0), is_entry.sum(axis=0)])


def typical_norms(log_sums: Matrix) -> Vector:
    """Return the norms of columns with each entry replaced by their geometric mean."""
    logs, counts = log_sums
    return np.exp(logs / np.maximum(counts, 1)) * np.sqrt(counts)
