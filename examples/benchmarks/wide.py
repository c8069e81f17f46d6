"""Weights of wide matrices: a sketch beside the exact weights, and the ridge."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from sklearn_lewis import LewisResult, lewis_weights

from . import wide_tables
from .common import Table, peak_bytes, seconds, side_by_side, times

N_LONE, N_CHECKED, N_PROBES = 300, 100, 64


def details() -> list[Table]:
    flights = wide_tables.crossed_flights()
    return [_many_columns(flights), _growth(_patches("china.jpg"), flights)]


def _patches(image: str) -> np.ndarray:
    return wide_tables.patches(image, 16, 60_000)


def _sketch(X: Any, p: float, alpha: float = 0.0) -> LewisResult:
    return lewis_weights(X, p, solver="sketch", alpha=alpha, random_state=0)


def _within_a_factor_of_2(estimates: np.ndarray, exact: np.ndarray) -> str:
    return f"{np.mean((exact / 2 <= estimates) & (estimates <= 2 * exact)):.2%}"


def _least_of_lone_rows(X: Any, p: float) -> str:
    """Give some rows a column of their own, and return the least of their weights."""
    own = sparse.eye_array(X.shape[0], N_LONE, dtype=X.dtype)
    joined = sparse.hstack([X, own]) if sparse.issparse(X) else np.c_[X, own.toarray()]
    return f"{_sketch(joined, p).weights[:N_LONE].min():.2f}"


def beside_exact() -> Table:
    table = Table(
        "How fast and how near is a sketch?",
        "Each of scikit-learn's images gives 60,000 patches of 768 numbers. The "
        "embeddings are 768 singular vectors of the words of 58,788 film titles, in "
        "float32. The letters are the TF-IDF of 2,000 runs of letters in 20,761 "
        "tweets, and are 5% full. The exact weights run once, and the sketch's time is "
        f"the median of 3 runs. For the last column, {N_LONE} rows each get a column "
        "of their own, and so a true weight of 1.",
        ["Matrix", "p", "Exact", "Sketch", "Speed-up", "Within 2x", "Least lone row"],
    )
    for name, X, exponents in [
        ("`china.jpg`", _patches("china.jpg"), (1, 2, 4)),
        ("`flower.jpg`", _patches("flower.jpg"), (1, 2, 4)),
        ("Embeddings", wide_tables.embedded_film_titles(), (1, 2, 4)),
        ("Letters", wide_tables.letters_of_tweets(), (2,)),
    ]:
        for p in exponents:
            spent, found = side_by_side({"exact": partial(lewis_weights, X, p)}, 1)
            quick, estimated = side_by_side({"sketch": partial(_sketch, X, p)}, 3)
            table.add(
                name,
                p,
                seconds(spent["exact"]),
                seconds(quick["sketch"]),
                times(spent["exact"] / quick["sketch"]),
                _within_a_factor_of_2(
                    estimated["sketch"].weights, found["exact"].weights
                ),
                _least_of_lone_rows(X, p),
            )
    return table


def _ridge_leverages(X: Any, rows: np.ndarray) -> np.ndarray:
    """Solve for each of these rows alone, at ``alpha=1``."""
    shape, diagonal = (X.shape[1],) * 2, np.ravel(X.power(2).sum(axis=0)) + 1
    gram = LinearOperator(shape, lambda v: X.T @ (X @ v) + v)
    solve = partial(cg, gram, rtol=1e-6, M=sparse.diags_array(1 / diagonal))
    return np.array([x @ solve(x)[0] for x in X[rows].toarray()])


def _many_columns(flights: Any) -> Table:
    table = Table(
        "Tens of thousands of sparse columns",
        "The sketch has `alpha=1`. The words are TF-IDF of words and pairs of words. "
        "The flights and the births have the dummies of four crossed categories. One "
        f"product is `X.T @ (X @ B)` with {N_PROBES} columns in `B`. Times are medians "
        f"of 3 runs in turn. At p = 2, {N_CHECKED} random rows are each compared with "
        "a solve to 1e-6 by SciPy.",
        ["Matrix", "Shape", "p = 2", "In products", "Within 2x", "p = 1"],
    )
    for name, X in {
        "Words of tweets": wide_tables.words_of_tweets(),
        "Words of film titles": wide_tables.words_of_film_titles(),
        "Flights": flights,
        "Births": wide_tables.crossed_births(),
    }.items():
        rng = np.random.default_rng(0)
        B, rows = (
            rng.normal(size=(X.shape[1], N_PROBES)),
            rng.choice(X.shape[0], N_CHECKED),
        )
        jobs = {f"p = {p}": partial(_sketch, X, p, 1.0) for p in (2, 1)}
        spent, found = side_by_side(
            jobs | {"product": lambda X=X, B=B: X.T @ (X @ B)}, 3
        )
        table.add(
            name,
            "{:,} x {:,}".format(*X.shape),
            seconds(spent["p = 2"]),
            f"{spent['p = 2'] / spent['product']:.0f}",
            _within_a_factor_of_2(
                found["p = 2"].weights[rows], _ridge_leverages(X, rows)
            ),
            seconds(spent["p = 1"]),
        )
    return table


def _growth(china: np.ndarray, flights: Any) -> Table:
    table = Table(
        "Ten times the rows of a sketch",
        "Each matrix is sketched at p = 2 with `alpha=1`, and so are ten copies of it. "
        "Times are medians of 3 runs in turn. A peak of memory is beyond the input.",
        ["Matrix", "Time", "Ten copies", "Ratio", "Peak", "Peak for ten copies"],
    )
    single = china.astype(np.float32)
    for name, pair in {
        "Patches in float32": (single, np.tile(single, (10, 1))),
        "Flights": (flights, sparse.vstack([flights] * 10)),
    }.items():
        jobs = {str(X.shape): partial(_sketch, X, 2, 1.0) for X in pair}
        once, tenfold = side_by_side(jobs, 3)[0].values()
        peaks = (f"{peak_bytes(job) / 1e6:.0f} MB" for job in jobs.values())
        table.add(name, seconds(once), seconds(tenfold), times(tenfold / once), *peaks)
    return table
