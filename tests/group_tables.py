"""Tables of large groups that are hard to condense, and their answers in mpmath."""

import mpmath
import numpy as np

DIGITS = 80
KINDS = [
    "plain",
    "unequal sizes",
    "flat groups",
    "unequal scales",
    "nearly dependent columns",
    "sample weights",
    "extreme sample weights",
]


def group_table(kind):
    """Return rows of three columns, their sample weights or None, and their groups."""
    rng = np.random.default_rng(KINDS.index(kind))
    sizes = [1, 1, 2, 3, 30, 700, 6000] if kind == "unequal sizes" else [60] * 7
    groups = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    X, weights = rng.standard_t(4, (len(groups), 3)), None
    if kind == "unequal sizes":  # Else the small groups would not matter.
        X /= np.sqrt(sizes)[groups, None]
    if kind == "flat groups":  # Each is within 1e-7 of a line of its own.
        X = 1e-7 * X + X[:, :1] * rng.standard_normal((7, 3))[groups]
    if kind == "unequal scales":
        X *= np.geomspace(1e-3, 1e3, 7)[groups, None]
    if kind == "nearly dependent columns":
        X = X * [1, 1e-4, 1e-8] @ rng.standard_normal((3, 3))
    if kind == "sample weights":
        weights = rng.lognormal(0, 2, len(X)) * (rng.random(len(X)) > 0.1)
    if kind == "extreme sample weights":
        weights = 10.0 ** rng.uniform(-40, 40, len(X))
    return X, weights, groups


def exact_grams(X, weights, groups, p):
    """Return the Gram matrix of each group's rows, times ``weights ** (1 / p)``."""
    weights = np.ones(len(X)) if weights is None else weights
    grams = []
    for group in np.unique(groups):
        own = groups == group
        factors = [mpmath.mpf(w) ** (1 / mpmath.mpf(p)) for w in weights[own] if w]
        columns = [
            [mpmath.mpf(x) * factor for x, factor in zip(column, factors, strict=True)]
            for column in X[own & (weights > 0)].T
        ]
        grams.append(
            mpmath.matrix([[mpmath.fdot(a, b) for a in columns] for b in columns])
        )
    return grams


def exact_block_weights(X, weights, groups, p):
    """Run the paper's Algorithm 1, or Cohen and Peng's loop, to 16 digits."""
    with mpmath.workdps(DIGITS):
        grams, p = exact_grams(X, weights, groups, p), mpmath.mpf(p)
        w, change = [mpmath.mpf(1)] * len(grams), 1
        while change > 1e-18:
            factors = [x ** (1 - 2 / p) for x in w]
            inverse = mpmath.inverse(sum(map(mpmath.matrix.__mul__, grams, factors)))
            q = [mpmath.fdot(inverse, gram) for gram in grams]
            found = [x ** (p / 2) for x in q]
            change = max(abs(a / b - 1) for a, b in zip(found, w, strict=True))
            w = list(map(mpmath.fmul, factors, q)) if p > 2 else found
        return np.array(found, dtype=float)


def exact_group_gap(X, y, weights, groups, p, coef):
    """Return ``norm / best norm - 1``, with the best fit by damped Newton steps."""
    with mpmath.workdps(DIGITS):
        grams = exact_grams(np.column_stack([X, y]), weights, groups, p)
        p, n = mpmath.mpf(p), X.shape[1]

        def loss(c):
            return sum((c.T * gram * c)[0] ** (p / 2) for gram in grams)

        c = mpmath.matrix([*coef, -1])
        first = best = loss(c)
        for _ in range(200):
            gradient, hessian = mpmath.zeros(n, 1), mpmath.zeros(n)
            for gram in grams:
                square, moment = (c.T * gram * c)[0], (gram * c)[:n, 0]
                gradient += moment * square ** (p / 2 - 1)
                along = moment * moment.T * (p - 2) / square
                hessian += (gram[:n, :n] + along) * square ** (p / 2 - 1)
            step = mpmath.matrix([*mpmath.lu_solve(hessian, gradient), 0])
            while loss(c - step) > best:
                step /= 2
            c, gain = c - step, best - loss(c - step)
            best -= gain
            if gain < 1e-25 * best:
                break
        return float((first / best) ** (1 / p) - 1)
