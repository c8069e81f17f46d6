"""The products of each row's entries, in pairs, built once for many passes.

With one column per entry of the Gram matrix, that matrix is ``weights @ pairs``, and
the quadratic forms of all rows are ``pairs @ entries``.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Indices, Matrix, Vector
from ._products import dense_gram, entry_rows, row_forms, scale_rows, with_data

# The most entries of a row whose pairs are stored. Longer rows are multiplied afresh.
_LONGEST_ROW = 12

_Terms = tuple[Indices, Indices, Vector]  # Rows, places among the entries, products.


class Pairs:
    """The pairs of a CSR matrix whose first ``n_levels`` columns never share a row.

    The Gram matrix's entries are laid out as the levels' diagonal, the *corner* of the
    other columns, and the *cross* block where those meet the levels. The last two are
    stored in full, or on their sparsity pattern. `forms` needs a full corner.
    """

    def __init__(
        self, matrix: Any, n_levels: int, is_cross_dense: bool, is_wide: bool = False
    ) -> None:
        n_rows, width = matrix.shape[0], matrix.shape[1] - n_levels
        self.shape = n_levels, width
        rows, is_level = entry_rows(matrix), matrix.indices < n_levels
        at = np.flatnonzero(is_level)
        levels = rows[at], matrix.indices[at], matrix.data[at]
        at = np.flatnonzero(~is_level)
        others = rows[at], matrix.indices[at] - n_levels, matrix.data[at]

        cross = _cross_terms(levels, others, n_rows, width)
        self.cross_pattern, n_cross = None, n_levels * width
        if is_wide or not is_cross_dense:
            cross, self.cross_pattern = _on_pattern(cross, self.shape)
            n_cross = self.cross_pattern.nnz

        is_long = np.bincount(others[0], minlength=n_rows) > _LONGEST_ROW
        self.long_rows = np.flatnonzero(is_long)
        if self.long_rows.size:
            self._long = matrix[self.long_rows][:, n_levels:]
            is_short = ~is_long[others[0]]
            others = others[0][is_short], others[1][is_short], others[2][is_short]
        corner = _corner_terms(others, width)
        self._corner_pattern, self._n_corner = None, width**2
        if is_wide:
            joined = map(np.concatenate, zip(*corner, strict=True))
            corner[0], self._corner_pattern = _on_pattern(tuple(joined), (width, width))
            self._n_corner = self._corner_pattern.nnz
            del corner[1:]

        terms = [(*levels[:2], levels[2] ** 2)]
        terms.append((cross[0], cross[1] + (n_levels + self._n_corner), cross[2]))
        terms += [(own[0], own[1] + n_levels, own[2]) for own in corner]
        rows, places, products = zip(*terms, strict=True)
        where = [np.concatenate(part, dtype=np.int32) for part in (rows, places)]
        shape = n_rows, n_levels + self._n_corner + n_cross
        self._by_row = sparse.coo_array((np.concatenate(products), where), shape=shape)
        self._by_entry = self._by_row.T

    def gram(self, weights: Vector) -> tuple[Vector, Any, Any]:
        """Return the levels' diagonal, the cross block and the corner."""
        (n_levels, width), entries = self.shape, np.ravel(self._by_entry @ weights)
        half, cross = np.split(entries[n_levels:], [self._n_corner])
        long_weights = weights[self.long_rows]
        if self._corner_pattern is None:
            half = half.reshape(width, width)
            corner = half + half.T
            np.fill_diagonal(corner, half.diagonal())
            if self.long_rows.size:
                corner += dense_gram(self._long, long_weights)
        else:
            upper = with_data(self._corner_pattern, half)
            corner = upper + upper.T - sparse.diags_array(upper.diagonal())
            if self.long_rows.size:
                corner += self._long.T @ scale_rows(self._long, long_weights)
        levels = entries[:n_levels].copy()
        if self.cross_pattern is None:
            return levels, cross.reshape(self.shape), corner
        return levels, with_data(self.cross_pattern, cross), corner

    def forms(self, levels: Vector, cross: Matrix, corner: Matrix) -> Vector:
        """Return the quadratic form of each row, under a matrix with these entries."""
        entries = np.concatenate([levels, corner.ravel(), cross.ravel()])
        entries[len(levels) :] *= 2
        entries[len(levels) : len(levels) + corner.size : len(corner) + 1] /= 2
        forms = np.ravel(self._by_row @ entries)
        if self.long_rows.size:
            forms[self.long_rows] += row_forms(self._long, corner)
        return forms


def _on_pattern(terms: Any, shape: tuple[int, int]) -> tuple[_Terms, Any]:
    """Number only the places that occur, and return those as a CSR matrix too."""
    keys, places = np.unique(terms[1], return_inverse=True)
    ends = np.searchsorted(keys, np.arange(shape[0] + 1) * shape[1])
    indices = (keys % max(shape[1], 1)).astype(np.int32), ends.astype(np.int32)
    pattern = sparse.csr_array((np.ones(len(keys)), *indices), shape=shape)
    return (terms[0], places, terms[2]), pattern


def _cross_terms(levels: _Terms, others: _Terms, n_rows: int, width: int) -> _Terms:
    """Pair each row's level with its other entries."""
    start, value = np.zeros(n_rows, dtype=np.int64), np.zeros(n_rows)
    start[levels[0]], value[levels[0]] = levels[1], levels[2]
    start *= width
    rows, columns, values = others
    if len(levels[0]) < n_rows:
        at = np.flatnonzero(value[rows])
        rows, columns, values = rows[at], columns[at], values[at]
    return rows, start[rows] + columns, value[rows] * values


def _corner_terms(others: _Terms, width: int) -> list[_Terms]:
    """Pair each entry with itself, then with the next in its row, and so on."""
    rows, columns, values = others
    starts = np.multiply(columns, width, dtype=np.int64)
    terms = [(rows, starts + columns, values**2)]
    at, gap = np.flatnonzero(rows[:-1] == rows[1:]), 1
    padded = np.append(rows, -1)
    while at.size:
        own, partners = rows[at], at + gap
        products = values[at] * values[partners]
        terms.append((own, starts[at] + columns[partners], products))
        at, gap = at[padded[partners + 1] == own], gap + 1
    return terms
