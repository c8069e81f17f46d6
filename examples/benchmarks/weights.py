"""Lewis weights at a certified 1e-8, against the loop of the paper in NumPy."""

from collections.abc import Iterator
from functools import partial
from itertools import islice, pairwise

import numpy as np

from sklearn_lewis import lewis_weights
from sklearn_lewis.diagnostics import lewis_iterates

from .._flights import design_matrix, read_flights
from .common import Table, seconds, side_by_side, times

PEERS: list[str] = []
PS = [1, 3, 4, 8, 16, 64, 128]
HEADER = ["p", "Passes", "Time", "Loop's rounds", "One round", "Speed-up"]
MOST_COUNTED = 150


def run() -> list[Table]:
    X, _ = design_matrix(read_flights())
    flights = np.column_stack([X, np.ones(len(X))])
    table = Table(
        "The flights",
        "`lewis_weights` on 327,346 x 23. The loop is the paper's above p = 2, and "
        "Cohen and Peng's at p = 1, with one `numpy.linalg.qr` a round and no Q. It "
        "stops at a step of 1e-8, which proves nothing. Its time is one round, timed "
        "in turn with the solver, times its counted rounds. Medians of 7 runs.",
        HEADER,
    )
    for p in PS:
        table.add(*_compare(flights, p, repeats=7))
    return [table, _one_pass(flights), _synthetic(), _small()]


def _round(X: np.ndarray, p: float, w: np.ndarray, size: int = 1) -> np.ndarray:
    """Make one round, for groups of ``size`` neighbouring rows."""
    R = np.linalg.qr(X * (w ** (1 / 2 - 1 / p)).repeat(size)[:, None], mode="r")
    Y = (X @ np.linalg.inv(R)).reshape(len(w), -1)
    q = np.einsum("ij,ij->i", Y, Y)
    return w ** (1 - 2 / p) * q if p > 2 else q ** (p / 2)


def _loop(X: np.ndarray, p: float, size: int = 1) -> Iterator[np.ndarray]:
    w = np.full(len(X) // size, X.shape[1] * size / len(X))
    while True:
        yield w
        w = _round(X, p, w, size)


def _count(iterates: Iterator[np.ndarray], most: int | None = None) -> int | None:
    for count, (old, new) in enumerate(islice(pairwise(iterates), most), start=1):
        if np.abs(np.log(new[new > 0] / old[new > 0])).max() < 1e-8:
            return count
    return None


def _compare(
    X: np.ndarray, p: float, repeats: int, size: int = 1, most: int | None = None
) -> list[object]:
    groups = None if size == 1 else np.arange(len(X)) // size
    # `lewis_iterates` gives the iterates of the loop, and is quicker to count.
    iterates = lewis_iterates(X, p, groups=groups) if p > 2 else _loop(X, p, size)
    count = _count(iterates, most)
    jobs = {
        "ours": partial(lewis_weights, X, p, groups=groups),
        "round": partial(_round, X, p, next(_loop(X, p, size)), size),
    }
    elapsed, results = side_by_side(jobs, repeats)
    assert results["ours"].converged
    over, rounds = ("", count) if count else ("over ", most or 0)
    return [
        p,
        results["ours"].n_iter,
        seconds(elapsed["ours"]),
        f"{over}{rounds}",
        seconds(elapsed["round"]),
        over + times(rounds * elapsed["round"] / elapsed["ours"]),
    ]


def _one_pass(X: np.ndarray) -> Table:
    table = Table(
        "One pass over the flights",
        'A pass is the time that `solver="cohen_peng"`, which does nothing else, adds '
        "between two tolerances at p = 3, over the passes that it adds. Medians of 7.",
        ["One pass", "One round", "Share of a round"],
    )
    solve = partial(lewis_weights, X, 3, solver="cohen_peng")
    jobs = {
        "few": partial(solve, tol=1),
        "many": partial(solve, tol=1e-8),
        "round": partial(_round, X, 3, next(_loop(X, 3))),
    }
    elapsed, results = side_by_side(jobs, 7)
    n_passes = results["many"].n_iter - results["few"].n_iter
    one = (elapsed["many"] - elapsed["few"]) / n_passes
    table.add(seconds(one), seconds(elapsed["round"]), f"{one / elapsed['round']:.2f}")
    return table


def _synthetic() -> Table:
    rng = np.random.default_rng(0)
    heavy = rng.standard_t(3, size=(200_000, 50))
    matrices = {
        "Gaussian": (rng.standard_normal((200_000, 50)), 1),
        "t(3)": (heavy, 1),
        "t(3) in groups of 5": (heavy, 5),
        "Gaussian, 10,000 x 500": (rng.standard_normal((10_000, 500)), 1),
    }
    table = Table(
        "Random matrices",
        "As for the flights, on 200,000 x 50 unless stated, with medians of 3 runs. "
        f"Rounds are counted up to {MOST_COUNTED}. With groups, a pass reads the rows "
        "twice.",
        ["Matrix", *HEADER],
    )
    for name, (X, size) in matrices.items():
        for p in (1, 3, 8, 32, 128):
            table.add(name, *_compare(X, p, 3, size, MOST_COUNTED))
    return table


def _small() -> Table:
    matrices = np.random.default_rng(0).standard_normal((20, 100, 20))
    table = Table(
        "Small matrices",
        "The mean over 20 Gaussian matrices of 100 x 20, with the loop run to its end. "
        "Medians of 5 runs. Below 1x the loop wins.",
        ["p", "Time", "Loop's time", "Speed-up"],
    )
    for p in PS:
        jobs = {
            "ours": lambda p=p: [lewis_weights(X, p) for X in matrices],
            "loop": lambda p=p: [_count(_loop(X, p)) for X in matrices],
        }
        ours, loop = side_by_side(jobs)[0].values()
        table.add(p, seconds(ours / 20), seconds(loop / 20), times(loop / ours))
    return table
