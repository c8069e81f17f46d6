"""Seeded tables of categories, with what makes such tables hard."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse


def dummies(codes, values=1.0):
    parts = np.ones(len(codes)) * values, codes, np.arange(len(codes) + 1)
    return sparse.csr_array(parts, shape=(len(codes), codes.max() + 1))


def skewed_codes(rng, n_rows, n_levels):
    """Every level occurs, and many of them once or twice."""
    chances = 1 / np.arange(1, n_levels + 1) ** 1.5
    codes = rng.choice(n_levels, n_rows, p=chances / chances.sum())
    codes[rng.choice(n_rows, n_levels, replace=False)] = np.arange(n_levels)
    return codes


@dataclass
class Case:
    X: sparse.csr_array
    plain: np.ndarray  # The same columns before they were scaled or shifted.
    y: np.ndarray
    weights: np.ndarray | None
    groups: np.ndarray | None

    def span(self, intercept):
        """Return orthonormal columns with the span of those of positive weight."""
        A = np.column_stack([self.plain, np.ones((len(self.y), intercept))])
        A = A if self.weights is None else A * (self.weights > 0)[:, None]
        left, singular, _ = np.linalg.svd(A, full_matrices=False)
        return left[:, singular > 1e-9 * singular[0]] * A.any(axis=1)[:, None]


def random_case(seed, n_rows=400, n_levels=25):
    """Mix rare levels, dependent columns, slopes by level and extreme scales."""
    rng = np.random.default_rng(seed)

    def maybe(chance):
        return rng.random() < chance

    first, second = skewed_codes(rng, n_rows, n_levels), skewed_codes(rng, n_rows, 6)
    numbers = rng.standard_t(3, (n_rows, rng.integers(3)))
    parts = [dummies(first).toarray()[:, rng.integers(2) :], numbers]
    if maybe(0.7):
        parts.append(dummies(second).toarray()[:, rng.integers(2) :])
    if maybe(0.3):  # Nested in the first.
        parts.append(dummies(first % 4).toarray())
    if maybe(0.3):  # A slope for each level.
        parts.append(dummies(second, rng.normal(size=n_rows)).toarray())
    if maybe(0.3):  # A property of the level, and a level that never occurs.
        parts.append(rng.integers(9, size=n_levels)[first, None] * [1.0, 0.0])
    if maybe(0.2):  # Tags, of which a row has many.
        parts.append(1.0 * (rng.random((n_rows, n_levels + 15)) < 0.25))
    plain = np.column_stack(parts)
    if maybe(0.3):
        plain = plain[:, rng.permutation(plain.shape[1])]
    y = plain @ rng.normal(size=plain.shape[1]) + rng.standard_t(2, n_rows)
    if maybe(0.3):
        y = y.round()
    X = plain * 10.0 ** (rng.uniform(-150, 150, plain.shape[1]) * maybe(0.4))
    weights = groups = None
    if maybe(0.4):
        weights = rng.lognormal(size=n_rows) * (rng.random(n_rows) > 0.1)
    if maybe(0.3):
        codes = first if maybe(0.3) else rng.integers(n_rows // 3, size=n_rows)
        groups = np.unique(codes, return_inverse=True)[1]
    return Case(sparse.csr_array(X), plain, y, weights, groups)


def ill_conditioned(condition, shape=(100, 20)):
    """Return a member of the paper's family ``Q D V'``."""
    rng = np.random.default_rng(0)
    Q = np.linalg.qr(rng.standard_normal(shape))[0]
    V = np.linalg.qr(rng.standard_normal((shape[1], shape[1])))[0]
    return Q * np.geomspace(1, 1 / condition, shape[1]) @ V.T
